"""The conformance suites that sartorch's own steps and detectors pass, for yours."""

from sartorch.testing.detectors import check_detector
from sartorch.testing.steps import check_step

__all__ = ["check_detector", "check_step"]
