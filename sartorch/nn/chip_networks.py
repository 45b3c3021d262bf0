# MOVED sartorch.nn.layers
import importlib
import sys

sys.modules[__name__] = importlib.import_module("sartorch.nn.layers")
