# MOVED sartorch.nn.lightning_setup
import importlib
import sys

sys.modules[__name__] = importlib.import_module("sartorch.nn.lightning_setup")
