# MOVED sartorch.detect.boxes.geometry
import importlib
import sys

sys.modules[__name__] = importlib.import_module("sartorch.detect.boxes.geometry")
