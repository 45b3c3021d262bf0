# MOVED sartorch.io.source
import importlib
import sys

sys.modules[__name__] = importlib.import_module("sartorch.io.source")
