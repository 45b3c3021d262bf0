"""Networks as users write them."""

import torch
from torch import nn


class Net(nn.Module):
    """It keeps its arguments, and has batch norm and dropout."""

    def __init__(self, outputs=6, dropout=0.3):
        super().__init__()
        self.outputs, self.dropout = outputs, dropout
        self.body = nn.Sequential(nn.Conv2d(1, 8, 5, 2), nn.BatchNorm2d(8), nn.Tanh(), nn.AdaptiveAvgPool2d(2))
        self.head = nn.Sequential(nn.Flatten(), nn.Dropout(dropout), nn.Linear(32, outputs))

    @classmethod
    def seeded(cls, **arguments):
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(0)
            return cls(**arguments)

    def forward(self, x):
        return self.head(self.body(x))


class MLP(nn.Module):
    """It has the name of one of sartorch's steps."""

    def __init__(self, outputs=6):
        super().__init__()
        self.outputs = outputs
        self.linear = nn.LazyLinear(outputs)

    def forward(self, x):
        return self.linear(x.flatten(1))


class Unscriptable(nn.Module):
    """It does not keep its argument, and TorchScript cannot compile it."""

    def __init__(self, outputs):
        super().__init__()
        self.parts = nn.ModuleList([nn.Conv2d(1, outputs, 3), nn.Conv2d(1, outputs, 5)])

    def forward(self, x, **ignored):
        return sum(part(x).relu().mean((2, 3)) for part in self.parts)


def sequential():
    """Torch's own layers in a row, which no constructor's arguments describe."""
    net = Net.seeded()
    return nn.Sequential(*net.body, *net.head)
