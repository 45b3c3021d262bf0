# MOVED sartorch.data.chip_tables
import importlib
import sys

sys.modules[__name__] = importlib.import_module("sartorch.data.chip_tables")
