"""Readers of box labels, one for each format."""
