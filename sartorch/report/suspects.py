# MOVED sartorch.report.chips
import importlib
import sys

sys.modules[__name__] = importlib.import_module("sartorch.report.chips")
