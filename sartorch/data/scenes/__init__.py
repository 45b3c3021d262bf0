"""Labelled scenes, and the folders that hold them."""
