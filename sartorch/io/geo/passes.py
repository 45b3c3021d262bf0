# MOVED sartorch.io.geo.earth
import importlib
import sys

sys.modules[__name__] = importlib.import_module("sartorch.io.geo.earth")
