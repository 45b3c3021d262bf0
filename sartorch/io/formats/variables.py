# MOVED sartorch.io.formats.arrays
import importlib
import sys

sys.modules[__name__] = importlib.import_module("sartorch.io.formats.arrays")
