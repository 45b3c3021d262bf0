# MOVED sartorch.detect.evaluation
import importlib
import sys

sys.modules[__name__] = importlib.import_module("sartorch.detect.evaluation")
