# MOVED sartorch.io.labels.names
import importlib
import sys

sys.modules[__name__] = importlib.import_module("sartorch.io.labels.names")
