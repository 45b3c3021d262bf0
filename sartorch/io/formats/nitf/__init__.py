"""NITF, and SICD within it."""
