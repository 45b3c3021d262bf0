# MOVED sartorch.experiment.job
import importlib
import sys

sys.modules[__name__] = importlib.import_module("sartorch.experiment.job")
