# MOVED sartorch.io.labels.splits
import importlib
import sys

sys.modules[__name__] = importlib.import_module("sartorch.io.labels.splits")
