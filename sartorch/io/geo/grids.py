# MOVED sartorch.io.geo.georeference
import importlib
import sys

sys.modules[__name__] = importlib.import_module("sartorch.io.geo.georeference")
