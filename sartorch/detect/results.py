# LEFTOVER: delete this file once survey uses Instances.headings, and io/models/onnx.py imports Found from its home.
from torch import Tensor

from sartorch.detect.boxes.instances import Found, Instances

__all__ = ["Found", "headings"]


def headings(oriented: Tensor) -> Tensor:
    return Instances(oriented.new_zeros(len(oriented), 4), oriented=oriented).headings
