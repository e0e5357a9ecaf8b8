"""Principal components of standardised log-z spectra (Heiler 2025, 3.4.7)."""

from typing import Any

import numpy as np
import xarray as xr

from eegdr_lib.arrays import blocks
from eegdr_lib.errors import require_range
from eegdr_lib.methods.base import SpectralMethod
from eegdr_lib.spectra import log_z


class SpectralPca(SpectralMethod):
    """scikit-learn's StandardScaler and PCA, from sums gathered a block at a time."""

    def __init__(
        self, per_channel: bool = False, size: int = 8, freqs: Any = None, channels: Any = None
    ) -> None:
        self.per_channel, self.size, self.freqs, self.channels = per_channel, size, freqs, channels

    def _learn(self, X: Any, groups: np.ndarray) -> None:
        bins = len(self.grid)
        require_range("size", self.size, 1, bins)
        count, sums, products = 0, np.zeros(bins), np.zeros((bins, bins))
        for rows in blocks(len(X), self.block_size):
            shapes = self.training_shapes(X[rows]).astype(float)
            count += len(shapes)
            sums += shapes.sum(axis=0)
            products += shapes.T @ shapes
        self.mean_ = sums / count
        covariance = products / count - np.outer(self.mean_, self.mean_)
        self.scale_ = np.sqrt(np.maximum(covariance.diagonal(), 1e-12))
        variances, axes = np.linalg.eigh(covariance / np.outer(self.scale_, self.scale_))
        axes = axes.T[::-1][: self.size]
        largest = np.take_along_axis(axes, np.abs(axes).argmax(axis=1)[:, None], axis=1)
        self.components_, self.explained_ = axes * np.sign(largest), variances[::-1] / bins

    def encode(self, X: np.ndarray) -> xr.Dataset:
        shapes = log_z(self.spectra(X))
        z = (shapes - self.mean_) / self.scale_ @ self.components_.T
        errors = z @ self.components_ * self.scale_ + self.mean_ - shapes
        names = [f"pc{index + 1}" for index in range(self.size)]
        return self.package(X, z.astype(np.float32), names, r2=1 - np.mean(errors**2, axis=1))

    def report(self, X: np.ndarray) -> xr.Dataset:
        return xr.Dataset(
            {
                "components": (("component", "freq"), self.components_),
                "explained_variance": ("rank", self.explained_),
            },
            {"freq": self.grid},
        )
