"""Pieces of a whole satellite scene at about 10 m a pixel, such as Sentinel-1's.

Ships are small there, and nearly everything that is bright is no ship: mountains, cities, breakwaters, fish farms and
azimuth ambiguities. The response to a point is about two pixels wide, and strong scatterers draw a cross of sidelobes.
"""
