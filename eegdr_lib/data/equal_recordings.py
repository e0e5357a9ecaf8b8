"""Find the recordings that two studies both hold, from what their epoch stores keep.

Spectra count as equal if they have the same shape to within rounding. Two studies may have cleaned
one signal differently, so signals are matched in two steps. The chance ripples of their spectra
name a candidate, and the waveforms decide, at whichever shift in time fits best.
"""

import numpy as np
import scipy.fft
from scipy.ndimage import uniform_filter1d

from eegdr_lib.core.spectra import SFREQ, bins_between, z_score
from eegdr_lib.data.spectra_epochs import originals_of

_SIMILAR_RIPPLES = 0.25  # a correlation; for different people it is 0, give or take 0.1
_SAME_WAVEFORM = 0.5  # a correlation of signs; waveforms that correlate by 0.7 reach it
_CHANCE_DEVIATIONS = 7  # a match must be this far from chance, as many shifts are tried
WAVEFORM_BAND = (4.0, 30.0)  # Hz; ICA changes mostly what lies below, and filters what lies above


def equal_spectra(first: np.ndarray, second: np.ndarray) -> list[tuple[int, int]]:
    """The pairs of rows that are equal but for their gain, of two arrays (row, freq)."""
    originals = originals_of(np.concatenate([first, second]))[len(first) :]
    return [(int(originals[row]), int(row)) for row in np.flatnonzero(originals < len(first))]


def _ripples(psd: np.ndarray) -> np.ndarray:
    """(row, channel x freq), of length 1: what is left of log spectra without their shape."""
    curvature = np.diff(np.log(psd), 2).reshape(len(psd), -1)
    return z_score(curvature) / np.sqrt(curvature.shape[1])


def similar_spectra(first: np.ndarray, second: np.ndarray) -> list[tuple[int, int]]:
    """Each row of two arrays (row, channel, freq) with its likest in the other, if that is like."""
    correlations = _ripples(first) @ _ripples(second).T
    pairs = {*enumerate(correlations.argmax(axis=1).tolist())}
    pairs |= {(row, column) for column, row in enumerate(correlations.argmax(axis=0).tolist())}
    return sorted(pair for pair in pairs if correlations[pair] > _SIMILAR_RIPPLES)


def _whitened_signs(signal: np.ndarray, band: tuple[float, float]) -> np.ndarray:
    """Without its rhythms and spikes, which would make any two signals alike at some shift."""
    if signal.shape[1] > 1:
        signal = signal - signal.mean(axis=1, keepdims=True)  # so that the reference cancels
    n_times = signal.shape[-1]
    transform = scipy.fft.rfft(signal.astype(float))
    power = np.mean(np.abs(transform) ** 2, axis=(0, 1))
    smooth_power = uniform_filter1d(power, round(n_times / SFREQ))  # over 1 Hz
    in_band = bins_between(scipy.fft.rfftfreq(n_times, 1 / SFREQ), *band)
    gains = np.zeros(len(power))
    gains[in_band] = smooth_power[in_band] ** -0.5
    return np.sign(scipy.fft.irfft(transform * gains, n_times)).astype(np.float32)


def share_a_waveform(first: np.ndarray, second: np.ndarray, band: tuple[float, float]) -> bool:
    """Whether two signals (epoch, channel, time) have an epoch's length in common."""
    shorter, longer = sorted([first, second], key=lambda signal: signal.shape[-1])
    templates = _whitened_signs(shorter, band)
    whole = np.hstack(list(_whitened_signs(longer, band)))
    n_times = templates.shape[-1]
    length = scipy.fft.next_fast_len(whole.shape[1] + n_times, real=True)
    whole_transform = scipy.fft.rfft(whole, length)
    independent_samples = 2 * (band[1] - band[0]) * n_times / SFREQ
    threshold = max(_SAME_WAVEFORM, _CHANCE_DEVIATIONS / np.sqrt(independent_samples))
    for template in templates:
        products = whole_transform * scipy.fft.rfft(template, length).conj()
        correlations = scipy.fft.irfft(products.sum(axis=0), length) / template.size
        if np.abs(correlations).max() > threshold:
            return True
    return False
