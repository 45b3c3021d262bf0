# MOVED sartorch.core.runtime.distributed
import importlib
import sys

sys.modules[__name__] = importlib.import_module("sartorch.core.runtime.distributed")
