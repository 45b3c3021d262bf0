# MOVED sartorch.core.runtime.threads
import importlib
import sys

sys.modules[__name__] = importlib.import_module("sartorch.core.runtime.threads")
