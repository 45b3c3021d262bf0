# MOVED sartorch.detect.boxes.instances
import importlib
import sys

sys.modules[__name__] = importlib.import_module("sartorch.detect.boxes.instances")
