# MOVED sartorch.classify.scores
import importlib
import sys

sys.modules[__name__] = importlib.import_module("sartorch.classify.scores")
