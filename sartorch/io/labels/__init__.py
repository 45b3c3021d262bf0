"""Readers of label files. They give each image's boxes as ``Instances``, with the names of their classes."""
