# MOVED sartorch.data.decoding
import importlib
import sys

sys.modules[__name__] = importlib.import_module("sartorch.data.decoding")
