"""Labelled chips, and the folders that hold them."""
