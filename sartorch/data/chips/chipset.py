# MOVED sartorch.data.chipset
import importlib
import sys

sys.modules[__name__] = importlib.import_module("sartorch.data.chipset")
