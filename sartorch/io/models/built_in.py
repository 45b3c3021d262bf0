# MOVED sartorch.io.models.model_file
import importlib
import sys

sys.modules[__name__] = importlib.import_module("sartorch.io.models.model_file")
