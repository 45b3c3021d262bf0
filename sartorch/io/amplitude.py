# MOVED sartorch.io.values
import importlib
import sys

sys.modules[__name__] = importlib.import_module("sartorch.io.values")
