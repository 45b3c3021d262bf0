# MOVED sartorch.io.formats.table
import importlib
import sys

sys.modules[__name__] = importlib.import_module("sartorch.io.formats.table")
