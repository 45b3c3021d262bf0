"""Places on the Earth: georeference, polygons and map layers."""
