"""Transduction: what a few labels say of a whole set of chips, most of which have none."""
