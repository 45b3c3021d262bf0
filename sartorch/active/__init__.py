"""Learning from few labels: which chips to label next, and what the labels say of the others."""

from sartorch.active.pool import Guess, Pool
from sartorch.classify.transduction.propagation import LabelPropagation

__all__ = ["Guess", "LabelPropagation", "Pool"]
