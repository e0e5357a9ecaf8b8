"""Established feature sets: catch22, band power, specparam and the Riemannian tangent space."""

from typing import Any

import numpy as np
import xarray as xr

from eegdr_lib.arrays import blocks
from eegdr_lib.methods.base import Method, SpectralMethod, channel_names, latents
from eegdr_lib.spectra import BANDS, in_band

_MICROVOLTS = 1e6


class Catch22(Method):
    """22 time-series features for each channel (Lubba et al. 2019). An undefined one is 0."""

    source, learns, block_size = "signal", False, 32

    def __init__(self, channels: Any = None) -> None:
        self.channels = channels

    def encode(self, X: np.ndarray) -> xr.Dataset:
        import pycatch22

        series = X.reshape(-1, X.shape[-1]).astype(float) * _MICROVOLTS
        results = [pycatch22.catch22_all(one.tolist()) for one in series]
        values = np.nan_to_num([result["values"] for result in results], posinf=0, neginf=0)
        channels = channel_names(self.channels, X.shape[1])
        names = [f"{channel}:{name}" for channel in channels for name in results[0]["names"]]
        return latents(values.astype(np.float32).reshape(len(X), -1), names)


class BandPower(SpectralMethod):
    """log10 of each band's share of the power. Relative, as the other methods ignore gain too."""

    learns, block_size = False, 2048

    def __init__(self, per_channel: bool = False, freqs: Any = None, channels: Any = None) -> None:
        self.per_channel, self.freqs, self.channels = per_channel, freqs, channels

    def encode(self, X: np.ndarray) -> xr.Dataset:
        psd, bands = self.spectra(X), BANDS | {"gamma": (30.0, np.inf)}
        inside = {name: in_band(self.grid, *band) for name, band in bands.items()}
        inside = {name: bins for name, bins in inside.items() if bins.any()}
        power = np.column_stack([psd[:, bins].sum(axis=1) for bins in inside.values()])
        return self.package(X, np.log10(power / psd.sum(axis=1, keepdims=True)), list(inside))


def fit_specparam(psd: np.ndarray, freqs: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """One spectrum -> (offset, exponent), peaks as rows of (centre, height, width), and R²."""
    from specparam import SpectralModel

    power = psd * _MICROVOLTS**2
    for n_peaks in (4, 0):  # if the peaks cannot be fitted, the aperiodic part still can
        model = SpectralModel(
            peak_width_limits=(1, 12), max_n_peaks=n_peaks, min_peak_height=0.15, verbose=False
        )
        model.fit(freqs, power)
        if model.results.has_model:
            break
    errors = model.results.model.modeled_spectrum - np.log10(power)
    peaks = np.reshape(model.get_params("periodic"), (-1, 3))
    r2 = 1 - np.mean(errors**2) / np.log10(power).var()
    return model.get_params("aperiodic"), peaks[np.isfinite(peaks[:, 0])], float(r2)


class Specparam(SpectralMethod):
    """The aperiodic fit, and the highest peak at 4-13 Hz and at 13-30 Hz (Donoghue et al. 2020).

    Where there is no peak, its height and width are 0 and its centre is the range's middle.
    """

    learns, per_channel, channels, block_size = False, False, None, 64
    _RANGES = {"alpha": (4.0, 13.0), "beta": (13.0, 30.0)}

    def __init__(self, freqs: Any = None) -> None:
        self.freqs = freqs

    def encode(self, X: np.ndarray) -> xr.Dataset:
        rows, r2s = [], []
        for psd in self.spectra(X):
            aperiodic, peaks, r2 = fit_specparam(psd, self.grid)
            highest = [
                max(
                    peaks[in_band(peaks[:, 0], *band)],
                    key=lambda p: p[1],
                    default=(sum(band) / 2, 0, 0),
                )
                for band in self._RANGES.values()
            ]
            rows.append(np.concatenate([aperiodic, *highest]))
            r2s.append(r2)
        names = [
            f"{band}_{part}" for band in self._RANGES for part in ("centre", "height", "width")
        ]
        return self.package(X, np.array(rows), ["offset", "exponent", *names], r2=np.array(r2s))


class Riemann(Method):
    """Channel covariances in the tangent space at the training mean (Barachant et al. 2012).

    Shrinkage restores the rank that the average reference and ICA took.
    """

    source = "signal"
    _MEAN_FROM = 2000  # evenly spaced training epochs are plenty for a reference point

    def __init__(self, channels: Any = None) -> None:
        self.channels = channels

    @staticmethod
    def _covariances(X: np.ndarray) -> np.ndarray:
        from pyriemann.estimation import Shrinkage

        signal = X.astype(float) * _MICROVOLTS
        signal -= signal.mean(axis=2, keepdims=True)
        return Shrinkage(0.01).transform(signal @ signal.swapaxes(1, 2) / X.shape[2])

    def _learn(self, X: Any, groups: np.ndarray) -> None:
        from pyriemann.tangentspace import TangentSpace

        chosen = np.arange(0, len(X), -(-len(X) // self._MEAN_FROM))
        pieces = [self._covariances(X[chosen[rows]]) for rows in blocks(len(chosen), 128)]
        self.tangent_ = TangentSpace().fit(np.concatenate(pieces))

    def encode(self, X: np.ndarray) -> xr.Dataset:
        channels = channel_names(self.channels, X.shape[1])
        names = [f"{channels[a]}:{channels[b]}" for a, b in zip(*np.triu_indices(len(channels)))]
        return latents(self.tangent_.transform(self._covariances(X)).astype(np.float32), names)
