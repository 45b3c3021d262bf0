# MOVED sartorch.preprocess.geometry
import importlib
import sys

sys.modules[__name__] = importlib.import_module("sartorch.preprocess.geometry")
