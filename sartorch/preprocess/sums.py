# MOVED sartorch.preprocess.filters
import importlib
import sys

sys.modules[__name__] = importlib.import_module("sartorch.preprocess.filters")
