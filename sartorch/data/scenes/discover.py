# MOVED sartorch.data.scene_reader
import importlib
import sys

sys.modules[__name__] = importlib.import_module("sartorch.data.scene_reader")
