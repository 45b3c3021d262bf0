"""The step contract and the pipeline."""

from sartorch.core.pipeline import Pipeline
from sartorch.core.step import Step

__all__ = ["Pipeline", "Step"]
