# MOVED sartorch.io.formats.gdal
import importlib
import sys

sys.modules[__name__] = importlib.import_module("sartorch.io.formats.gdal")
