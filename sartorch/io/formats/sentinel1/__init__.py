"""Sentinel-1 products in the SAFE format, as a folder or as the zip that they are delivered in."""
