# MOVED sartorch.core.runtime.progress
import importlib
import sys

sys.modules[__name__] = importlib.import_module("sartorch.core.runtime.progress")
