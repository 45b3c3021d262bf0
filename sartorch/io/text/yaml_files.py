# MOVED sartorch.io.text
import importlib
import sys

sys.modules[__name__] = importlib.import_module("sartorch.io.text")
