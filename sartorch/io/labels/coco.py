# MOVED sartorch.io.labels.json_labels
import importlib
import sys

sys.modules[__name__] = importlib.import_module("sartorch.io.labels.json_labels")
