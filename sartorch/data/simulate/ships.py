# MOVED sartorch.simulate.scenes
import importlib
import sys

sys.modules[__name__] = importlib.import_module("sartorch.simulate.scenes")
