"""Hydra configuration of ``sartorch train``."""
