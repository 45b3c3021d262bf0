"""Places on the Earth: geodesy, georeferences, frames of targets, and vector files."""
