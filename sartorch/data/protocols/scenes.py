# MOVED sartorch.data.protocols.sampling
import importlib
import sys

sys.modules[__name__] = importlib.import_module("sartorch.data.protocols.sampling")
