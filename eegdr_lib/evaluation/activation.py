"""Batch normalisation, ReLU and dropout as one compiled step, for training on a CPU.

Run one after another by torch, they take longer than the matrix products between them.
"""

from typing import Any

import numba
import numpy as np
import torch
from torch import nn

compiled = numba.njit(cache=True, nogil=True, fastmath={"contract"}, error_model="numpy")
f32, u32 = np.float32, np.uint32


@compiled
def _scramble(number: Any) -> Any:
    """A hash of a counter, which vectorises as a generator's stream cannot.

    The constants are MurmurHash3's (Appleby 2011).
    """
    number = u32(u32(number ^ (number >> u32(16))) * u32(0x85EBCA6B))
    number = u32(u32(number ^ (number >> u32(13))) * u32(0xC2B2AE35))
    return u32(number ^ (number >> u32(16)))


@compiled
def _moments(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    n, width = x.shape
    mean, variance = np.zeros(width, f32), np.zeros(width, f32)
    for row in range(n):
        for unit in range(width):
            mean[unit] += x[row, unit]
    mean /= f32(n)
    for row in range(n):
        for unit in range(width):
            variance[unit] += (x[row, unit] - mean[unit]) * (x[row, unit] - mean[unit])
    return mean, variance / f32(n)


@compiled
def _activate(
    x: np.ndarray, mean: np.ndarray, gain: np.ndarray, bias: np.ndarray, dropout: float, seed: int
) -> np.ndarray:
    output, limit, boost = np.empty_like(x), u32(dropout * 2.0**32), f32(1 / (1 - dropout))
    for row in range(x.shape[0]):
        start = _scramble(u32(seed + row))
        for unit in range(x.shape[1]):
            value = ((x[row, unit] - mean[unit]) * gain[unit] + bias[unit]) * boost
            dropped = _scramble(u32(start + u32(unit))) < limit
            output[row, unit] = f32(0) if dropped | (value < 0) else value
    return output


@compiled
def _gradients(
    given: np.ndarray,
    x: np.ndarray,
    output: np.ndarray,
    mean: np.ndarray,
    precision: np.ndarray,
    gain: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For x, the weight and the bias (Ioffe and Szegedy 2015), short of dropout's boost."""
    n, width = x.shape
    for_x, for_weight, for_bias = np.empty_like(x), np.zeros(width, f32), np.zeros(width, f32)
    for row in range(n):
        for unit in range(width):
            passed = given[row, unit] * f32(output[row, unit] > 0)
            for_bias[unit] += passed
            for_weight[unit] += passed * (x[row, unit] - mean[unit])
    for_weight *= precision
    level, slope = for_bias / f32(n), for_weight * precision / f32(n)
    for row in range(n):
        for unit in range(width):
            passed = given[row, unit] * f32(output[row, unit] > 0)
            explained = level[unit] + slope[unit] * (x[row, unit] - mean[unit])
            for_x[row, unit] = gain[unit] * (passed - explained)
    return for_x, for_weight, for_bias


class _TrainingStep(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, x: Any, weight: Any, bias: Any, layer: "Activation") -> torch.Tensor:
        values = x.detach().contiguous().numpy()
        mean, variance = _moments(values)
        layer.track(mean, variance * (len(x) / (len(x) - 1)))
        precision = 1 / np.sqrt(variance + f32(layer.eps))
        gain, seed = weight.detach().numpy() * precision, int(torch.randint(2**32, ()))
        output = _activate(values, mean, gain, bias.detach().numpy(), layer.dropout, seed)
        context.boost = f32(1 / (1 - layer.dropout))
        context.arrays = values, output, mean, precision, gain * context.boost
        return torch.from_numpy(output)

    @staticmethod
    def backward(context: Any, *given: Any) -> Any:
        for_x, for_weight, for_bias = _gradients(given[0].contiguous().numpy(), *context.arrays)
        found = for_x, for_weight * context.boost, for_bias * context.boost
        return *map(torch.from_numpy, found), None


class Activation(nn.BatchNorm1d):
    """BatchNorm1d, ReLU and Dropout of (batch, width)."""

    def __init__(self, width: int, dropout: float) -> None:
        super().__init__(width)
        self.dropout = float(dropout)

    def track(self, mean: np.ndarray, variance: np.ndarray) -> None:
        for running, seen in zip(self.buffers(), (mean, variance)):
            values = running.numpy()
            values += self.momentum * (seen - values)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        if self.training and x.is_cpu and x.dtype == torch.float32:
            return _TrainingStep.apply(x, self.weight, self.bias, self)
        return nn.functional.dropout(super().forward(x).relu_(), self.dropout, self.training)
