# MOVED sartorch.io.labels.xml_labels
import importlib
import sys

sys.modules[__name__] = importlib.import_module("sartorch.io.labels.xml_labels")
