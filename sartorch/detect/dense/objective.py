# MOVED sartorch.detect.dense.training
import importlib
import sys

sys.modules[__name__] = importlib.import_module("sartorch.detect.dense.training")
