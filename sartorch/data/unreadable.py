# MOVED sartorch.data.provenance
import importlib
import sys

sys.modules[__name__] = importlib.import_module("sartorch.data.provenance")
