# MOVED sartorch.io.bands
import importlib
import sys

sys.modules[__name__] = importlib.import_module("sartorch.io.bands")
