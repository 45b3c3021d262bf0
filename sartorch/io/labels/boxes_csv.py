# MOVED sartorch.io.labels.csv_labels
import importlib
import sys

sys.modules[__name__] = importlib.import_module("sartorch.io.labels.csv_labels")
