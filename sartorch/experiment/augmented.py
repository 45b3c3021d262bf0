# MOVED sartorch.experiment.leaks
import importlib
import sys

sys.modules[__name__] = importlib.import_module("sartorch.experiment.leaks")
