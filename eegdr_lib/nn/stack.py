"""Many perceptrons of one shape as one model. Small ones then share the cost of each operation."""

import math
from itertools import pairwise

import torch
from torch import nn

_MASKS = 1 << 18  # random numbers for dropout to choose from, as drawing new ones is slow


class Stack(nn.Module):
    """Each hidden layer is linear, batch-normalised, rectified and dropped out.

    All members start alike. Each has its own vector of weights, so that one which is left out of
    a step costs nothing, and the optimiser leaves it alone.
    """

    def __init__(self, members: int, widths: list[int], dropout: float, batch_size: int) -> None:
        super().__init__()
        self.widths = widths
        parts = []
        for inputs, outputs in pairwise(widths):
            weights = (2 * torch.rand(inputs * outputs) - 1) / math.sqrt(inputs)
            parts += [weights, torch.ones(outputs), torch.zeros(outputs)]
        del parts[-2]  # the last layer has no normalisation to scale
        self.sizes = [len(part) for part in parts]
        self.members = nn.ParameterList(torch.cat(parts) for _ in range(members))
        hidden = sum(widths[1:-1])
        moments = torch.stack([torch.zeros(members, hidden), torch.ones(members, hidden)])
        self.register_buffer("moments", moments)
        kept = torch.rand(_MASKS + batch_size * max(widths[1:])) >= dropout
        self.register_buffer("masks", kept / (1 - dropout))

    def forward(self, x: torch.Tensor, chosen: list[int]) -> torch.Tensor:
        """(row, member, input) -> (row, member, output), by the `chosen` members."""
        rows, count = x.shape[:2]
        parts = torch.stack([self.members[member] for member in chosen]).split(self.sizes, dim=1)
        start = 0
        for layer, (inputs, width) in enumerate(pairwise(self.widths)):
            weights, *others = parts[3 * layer : 3 * layer + 3]
            x = torch.bmm(x.transpose(0, 1), weights.view(count, inputs, width)).transpose(0, 1)
            if len(others) == 1:
                break
            units = slice(start, start := start + width)
            moments = self.moments[:, chosen, units].reshape(2, -1)
            affine = (own.reshape(-1) for own in others)
            x = nn.functional.batch_norm(x.reshape(rows, -1), *moments, *affine, self.training)
            x = x.relu().view(rows, count, width)
            if self.training:
                self.moments[:, chosen, units] = moments.view(2, count, width)
                first = int(torch.randint(_MASKS, ()))
                x = x * self.masks[first : first + rows * width].view(rows, 1, width)
        return x + others[0]
