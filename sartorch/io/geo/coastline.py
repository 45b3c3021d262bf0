# MOVED sartorch.io.geo.polygons
import importlib
import sys

sys.modules[__name__] = importlib.import_module("sartorch.io.geo.polygons")
