# MOVED sartorch.core.runtime.memory
import importlib
import sys

sys.modules[__name__] = importlib.import_module("sartorch.core.runtime.memory")
