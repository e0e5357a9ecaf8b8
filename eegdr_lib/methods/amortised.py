"""Corticothalamic parameters from one pass through a network (Heiler 2025, 3.4.2)."""

from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np
import torch
import xarray as xr
from torch import nn

from eegdr_lib import storage
from eegdr_lib.errors import InputError, require_range
from eegdr_lib.fitting.fit import r_squared
from eegdr_lib.fitting.objective import best_objective
from eegdr_lib.fitting.table import draw_stable
from eegdr_lib.methods import training
from eegdr_lib.methods.base import SpectralMethod
from eegdr_lib.models.corticothalamic import Corticothalamic
from eegdr_lib.spectra import FREQS, log_z, welch_noise, z_score

BATCH, STEPS_PER_PASS, WIDTH = 128, 200, 256
_RECIPE = 1  # part of the cache key: raise it when a change here alters the trained network
_MODEL = Corticothalamic()


def simulated_spectra(
    positions: np.ndarray, noisy: bool, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Log-z spectra (n, 177) as the network is given them, and the same without Welch's noise."""
    level = np.log(_MODEL.spectrum(_MODEL.from_unit(positions).astype(np.float32), FREQS))
    noise = np.empty_like(level)
    for offset, averaged in enumerate((1, 2, 4, 8)):  # one channel up to a scalp average
        noise[offset::4] = np.log(welch_noise(len(noise[offset::4]), averaged, rng))
    return z_score(level + noisy * noise), z_score(level)


class _Draws:
    """Fresh batches for every pass: rows of noisy spectrum, clean spectrum and position."""

    def __init__(self, steps: int, noisy: bool, seed: int, device: str) -> None:
        self.steps, self.noisy, self.device = steps, noisy, device
        self.rng = np.random.default_rng(seed)

    def __iter__(self) -> Iterator[torch.Tensor]:
        positions = draw_stable(_MODEL, self.steps * BATCH, self.rng)
        for batch in np.split(positions, self.steps):
            rows = np.hstack([*simulated_spectra(batch, self.noisy, self.rng), batch])
            yield training.tensor(rows, self.device)


def _network() -> nn.Module:
    layers: list[nn.Module] = []
    for inputs in (len(FREQS), WIDTH, WIDTH):
        layers += [nn.Linear(inputs, WIDTH), nn.LayerNorm(WIDTH), nn.SiLU()]
    return nn.Sequential(*layers, nn.Linear(WIDTH, len(_MODEL.parameters)), nn.Sigmoid())


def _train(passes: int, noisy: bool, anchor: float, device: str) -> xr.Dataset:
    def loss(batch: torch.Tensor) -> torch.Tensor:
        given, clean, truth = batch.split([len(FREQS), len(FREQS), len(_MODEL.parameters)], dim=1)
        position = network(given)
        # Model spectra are smooth, so every third bin tells as much at a third of the cost.
        bins = slice(int(torch.randint(3, ())), None, 3)
        shape = log_z(_MODEL.spectrum(_MODEL.from_unit(position), FREQS[bins].copy()))
        spectral = torch.mean((shape - z_score(clean[:, bins])) ** 2)
        return spectral + anchor * torch.mean((position - truth) ** 2)

    with training.seeded(0):
        network = _network().to(device)
        schedule = training.Schedule(passes, 2e-3, patience=passes, scheduler="anneal", clip=0.1)
        fixed = list(_Draws(8, noisy, 1, device))
        draws = _Draws(STEPS_PER_PASS, noisy, 2, device)
        history = training.train(network, loss, draws, fixed, schedule)
    weights = nn.utils.parameters_to_vector(network.parameters()).detach().cpu().numpy()
    return history.dataset().assign(weights=("weight", weights))


@cache
def trained_network(passes: int, noisy: bool, anchor: float, device: str) -> xr.Dataset:
    """Weights and training curves. No user data goes in, so all studies share the result."""
    key = storage.fingerprint(_RECIPE, passes, noisy, anchor)
    path = storage.user_cache() / f"networks/ctm-{key}.npz"
    if not path.exists():
        storage.save_dataset(path, _train(passes, noisy, anchor, training.torch_device(device)))
    return storage.load_dataset(path)


class AmortisedFit(SpectralMethod):
    """`anchor` weighs a pull towards the true parameters; `noisy` adds Welch's noise in training.

    Outputs are in bounds, but not always stable: `stable` flags each.
    """

    learns = False

    def __init__(
        self,
        per_channel: bool = False,
        passes: int = 15,
        noisy: bool = True,
        anchor: float = 0.3,
        device: str = "auto",
        freqs: Any = None,
        channels: Any = None,
    ) -> None:
        self.per_channel, self.passes, self.noisy, self.anchor = per_channel, passes, noisy, anchor
        self.device, self.freqs, self.channels = device, freqs, channels

    def _trained(self) -> xr.Dataset:
        if not np.array_equal(self.grid, FREQS):
            raise InputError("The amortised network takes 1 to 45 Hz in steps of 0.25 Hz only.")
        require_range("passes", self.passes, 1, 10_000)
        return trained_network(self.passes, self.noisy, self.anchor, self.device)

    def _learn(self, X: Any, groups: np.ndarray) -> None:
        self.weights_ = self._trained()["weights"].values  # travels to workers with the method

    def curves(self) -> xr.Dataset:
        return self._trained().drop_vars("weights")

    def encode(self, X: np.ndarray) -> xr.Dataset:
        shapes = log_z(self.spectra(X))
        weights = self.weights_ if hasattr(self, "weights_") else self._trained()["weights"].values
        with training.seeded(0):
            network = _network()
            nn.utils.vector_to_parameters(training.tensor(weights), network.parameters())
            positions = training.apply(network, network, shapes).astype(float)
        return self.package(
            X,
            _MODEL.from_unit(positions),
            _MODEL.parameter_names,
            r2=r_squared(_MODEL, FREQS, positions, shapes),
            stable=best_objective(_MODEL, FREQS).surely_stable(positions),
        )
