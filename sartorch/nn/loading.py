# MOVED sartorch.nn.objective
import importlib
import sys

sys.modules[__name__] = importlib.import_module("sartorch.nn.objective")
