"""An EEGNet (Lawhern et al. 2018) autoencoder with a spectral loss (Heiler 2025, 3.4.9)."""

import numpy as np
import torch
import xarray as xr
from torch import nn

from eegdr_lib.errors import InputError
from eegdr_lib.methods.network import NetworkMethod, reconstructions, unit_variance
from eegdr_lib.methods.training import welch
from eegdr_lib.spectra import FREQS, WELCH_SAMPLES, z_score

FILTERS, DEPTH, TAPS = 8, 2, 64
MAPS = FILTERS * DEPTH
POOLS = 4, 8


class TemporalThenSpatial(nn.Module):
    """EEGNet's first two convolutions. Both are linear, so they commute: mixing the channels
    first leaves 16 signals to filter in place of 152, and the filter runs as a Fourier product."""

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.temporal = nn.Parameter(torch.randn(FILTERS, TAPS) / TAPS**0.5)
        self.spatial = nn.Parameter(torch.randn(MAPS, channels) / channels**0.5)

    def forward(self, signal: torch.Tensor) -> torch.Tensor:
        length = signal.shape[-1] + 256
        response = torch.fft.rfft(self.temporal, length).repeat_interleave(DEPTH, dim=0)
        filtered = torch.fft.irfft(torch.fft.rfft(self.spatial @ signal, length) * response, length)
        return filtered[..., TAPS // 2 : TAPS // 2 + signal.shape[-1]]


def normalised_spectra(signal: torch.Tensor) -> torch.Tensor:
    """Unit sum, then z-scored. Unlike log-z, this stays on linear power."""
    psd = welch(signal)
    return z_score(psd / (psd.sum(dim=-1, keepdim=True) + 1e-20))


class _Autoencoder(nn.Module):
    def __init__(self, channels: int, samples: int, size: int) -> None:
        super().__init__()
        steps = samples // (POOLS[0] * POOLS[1])
        self.encode = nn.Sequential(
            TemporalThenSpatial(channels),
            nn.BatchNorm1d(MAPS),
            nn.ELU(),
            nn.AvgPool1d(POOLS[0]),
            nn.Conv1d(MAPS, MAPS, 15, padding=7, groups=MAPS, bias=False),
            nn.Conv1d(MAPS, MAPS, 1, bias=False),
            nn.BatchNorm1d(MAPS),
            nn.ELU(),
            nn.AvgPool1d(POOLS[1]),
            nn.Dropout(0.25),
            nn.Flatten(),
            nn.Linear(MAPS * steps, size),
        )
        self.decode = nn.Sequential(
            nn.Linear(size, MAPS * steps),
            nn.Unflatten(1, (MAPS, steps)),
            nn.ConvTranspose1d(MAPS, MAPS, 2 * POOLS[1], POOLS[1], padding=POOLS[1] // 2),
            nn.BatchNorm1d(MAPS),
            nn.ELU(),
            nn.ConvTranspose1d(MAPS, channels, 8 * POOLS[0], POOLS[0], padding=7 * POOLS[0] // 2),
        )

    def rebuilt_spectra(self, signal: torch.Tensor) -> torch.Tensor:
        return normalised_spectra(self.decode(self.encode(signal)))

    def loss(self, signal: torch.Tensor) -> torch.Tensor:
        return nn.functional.mse_loss(self.rebuilt_spectra(signal), normalised_spectra(signal))


class EegNet(NetworkMethod):
    source = "signal"
    batch_size = 16

    def __init__(
        self, size: int = 128, passes: int = 100, device: str = "auto", random_state: int = 42
    ) -> None:
        self.size, self.passes, self.device, self.random_state = size, passes, device, random_state

    def _build(self, shape: tuple[int, ...]) -> nn.Module:
        if len(shape) != 2 or shape[1] < WELCH_SAMPLES:
            raise InputError(
                f"Expected signals (epoch, channel, time) of 4 s or more, got {shape}."
            )
        return _Autoencoder(shape[0], shape[1], self.size)

    def _prepare(self, X: np.ndarray) -> np.ndarray:
        return unit_variance(X)

    def report(self, X: np.ndarray) -> xr.Dataset:
        original, rebuilt = (
            self._apply(spectra, self._prepare(X))[:, -1]
            for spectra in (normalised_spectra, self.network_.rebuilt_spectra)
        )
        return super().report(X).merge(reconstructions(original, rebuilt, FREQS))
