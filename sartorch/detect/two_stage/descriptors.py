# MOVED sartorch.detect.cfar.two_stage
import importlib
import sys

sys.modules[__name__] = importlib.import_module("sartorch.detect.cfar.two_stage")
