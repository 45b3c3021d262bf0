"""Hydra configuration of ``sartorch train``."""

from omegaconf import OmegaConf

# ${if_named:KEY,A,B} is A where the key holds a name, and else B.
OmegaConf.register_new_resolver("if_named", lambda value, a, b: a if isinstance(value, str) else b, replace=True)
