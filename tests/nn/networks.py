"""A network for the tests of training."""

import torch


def blank_line(inputs=3, outputs=1, dtype=torch.float64):
    network = torch.nn.Linear(inputs, outputs, dtype=dtype)
    torch.nn.init.zeros_(network.weight)
    torch.nn.init.zeros_(network.bias)
    return network
