"""What the methods that train an autoencoder on the cohort have in common."""

from typing import Any

import numpy as np
import xarray as xr

from eegdr_lib.errors import require_range
from eegdr_lib.methods import training
from eegdr_lib.methods.base import Method, latents


class NetworkMethod(Method):
    """`_build` gives a module with `encode(batch)` and `loss(batch)`; `_prepare`, its input."""

    passes: int
    device: str
    random_state: int
    batch_size = 32

    def _build(self, shape: tuple[int, ...]) -> Any:
        raise NotImplementedError

    def _prepare(self, X: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def _schedule(self) -> training.Schedule:
        return training.Schedule(self.passes, learning_rate=2e-3, weight_decay=1e-5, min_passes=3)

    def _learn(self, X: Any, groups: np.ndarray) -> None:
        require_range("passes", self.passes, 1, 100_000)
        device, seed = training.torch_device(self.device), self.random_state
        with training.seeded(seed):
            self.network_ = network = self._build(X.shape[1:]).to(device)
            batches = training.split_streams(
                X, groups, seed, self.batch_size, device, self._prepare
            )
            self.history_ = training.train(network, network.loss, *batches, self._schedule())

    def _apply(self, function: Any, inputs: np.ndarray) -> np.ndarray:
        with training.seeded(self.random_state):
            return training.apply(self.network_, function, inputs, 4 * self.batch_size)

    def encode(self, X: np.ndarray) -> xr.Dataset:
        return latents(self._apply(self.network_.encode, self._prepare(X)).reshape(len(X), -1))

    def report(self, X: np.ndarray) -> xr.Dataset:
        return self.history_.dataset()


class SignalNetwork(NetworkMethod):
    """One that reads the signal, and has no settings but those of its training."""

    source = "signal"

    def __init__(self, passes: int = 100, device: str = "auto", random_state: int = 42) -> None:
        self.passes, self.device, self.random_state = passes, device, random_state


def reconstructions(original: np.ndarray, rebuilt: np.ndarray, freqs: np.ndarray) -> xr.Dataset:
    dims = "example", "freq"
    return xr.Dataset({"original": (dims, original), "rebuilt": (dims, rebuilt)}, {"freq": freqs})


def unit_variance(X: np.ndarray) -> np.ndarray:
    """Each epoch (channel, time) as a whole, so the channels keep their relative size."""
    return X / (X.std(axis=(1, 2), keepdims=True) + 1e-20)
