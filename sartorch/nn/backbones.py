# MOVED sartorch.nn.dense_network
import importlib
import sys

sys.modules[__name__] = importlib.import_module("sartorch.nn.dense_network")
