# MOVED sartorch.nn.pretrained
import importlib
import sys

sys.modules[__name__] = importlib.import_module("sartorch.nn.pretrained")
