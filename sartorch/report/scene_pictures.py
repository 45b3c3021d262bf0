# MOVED sartorch.report.search
import importlib
import sys

sys.modules[__name__] = importlib.import_module("sartorch.report.search")
