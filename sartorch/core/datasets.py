# MOVED sartorch.core.batches
import importlib
import sys

sys.modules[__name__] = importlib.import_module("sartorch.core.batches")
