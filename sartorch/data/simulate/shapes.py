# MOVED sartorch.simulate.targets
import importlib
import sys

sys.modules[__name__] = importlib.import_module("sartorch.simulate.targets")
