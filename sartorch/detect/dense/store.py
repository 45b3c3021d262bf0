# MOVED sartorch.detect.dense.scenes
import importlib
import sys

sys.modules[__name__] = importlib.import_module("sartorch.detect.dense.scenes")
