"""The band and the grid of frequencies on which several sites are compared.

The rule for the band looks at no label and no score. It starts from 2-30 Hz. Outside that, clinical
recorders differ in gentle filters that no spectrum tells from the brain, and in muscle and the
notch for the mains. The band is then cut to what every site covers, and to clear any steep filter
that a site's spectra show. The grid is that of the coarsest site.
"""

import math
from collections.abc import Mapping

import numpy as np
from scipy.ndimage import median_filter

from eegdr_lib.core.cliffs import LOWEST_CLIFF, cliff_edges, filter_corner
from eegdr_lib.core.errors import InputError
from eegdr_lib.core.spectra import MIN_BINS, bins_between
from eegdr_lib.data.remarks import COMMON_SHARE

WIDEST_BAND = (2.0, 30.0)
_HIGHEST_HIGH_PASS = 4.0  # Hz; above it, power may rise towards a theta or alpha peak
_HIGH_PASS_RISE = 2.0  # a factor in power
_LINE_HEIGHT = 4.0  # a factor in power, over the median of the bins around
_LINE_REACH = 1.5  # Hz, to either side
_ROUNDING = 1e-3  # Hz

Band = tuple[float, float]
BySite = Mapping[str, np.ndarray]


def grid_step(freqs: np.ndarray) -> float:
    return float((freqs[-1] - freqs[0]) / (len(freqs) - 1))


def common_grid(grids: BySite, band: Band, is_given: bool) -> np.ndarray:
    """The coarsest site's frequencies in the band, whose bins every site covers in full."""
    coarsest = min(grids.values(), key=lambda freqs: (-round(grid_step(freqs), 6), freqs[0]))
    step = grid_step(coarsest)
    margins = {site: (step - grid_step(freqs)) / 2 - _ROUNDING for site, freqs in grids.items()}
    lowest = max(freqs[0] + margins[site] for site, freqs in grids.items())
    highest = min(freqs[-1] - margins[site] for site, freqs in grids.items())
    coverage = "; ".join(
        f"{site} covers {freqs[0]:.4g} to {freqs[-1]:.4g} Hz in steps of {grid_step(freqs):.3g}"
        for site, freqs in grids.items()
    )
    low, high = band
    if is_given and any(low <= f[0] - step or high >= f[-1] + step for f in grids.values()):
        raise InputError(f"band is {low:g} to {high:g} Hz, but {coverage}. Choose it within those.")
    grid = coarsest[bins_between(coarsest, max(low, lowest), min(high, highest))]
    if len(grid) < MIN_BINS:
        raise InputError(
            f"The studies share {len(grid)} frequencies from {low:g} to {high:g} Hz, and a model "
            f"needs {MIN_BINS}: {coverage}. If they share more elsewhere, give that as `-p band`."
        )
    return grid


def on_common_grid(psd: np.ndarray, freqs: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """Power (..., freq) as (..., grid). Each new bin is the mean of the power that lies in it."""
    half_old, half_new = grid_step(freqs) / 2, grid_step(grid) / 2
    tops = np.minimum(freqs[:, None] + half_old, grid + half_new)
    bottoms = np.maximum(freqs[:, None] - half_old, grid - half_new)
    overlaps = np.where(tops - bottoms > _ROUNDING, tops - bottoms, 0)
    return psd @ (overlaps / overlaps.sum(axis=0))


def _low_pass(psd: np.ndarray, freqs: np.ndarray) -> float:
    """The corner of a steep one in a good share of the spectra, in whole Hz; or infinity."""
    edges = cliff_edges(psd, freqs)
    is_filtered = np.isfinite(edges)
    if is_filtered.mean() < COMMON_SHARE:
        return math.inf
    # Where recordings were filtered in several ways, the lower filters decide.
    edge = np.quantile(edges[is_filtered], 0.25, method="lower")
    typical = np.exp(np.log(psd[edges == edge]).mean(axis=0))
    return math.floor(filter_corner(typical, freqs, float(edge)))


def _high_pass(typical: np.ndarray, freqs: np.ndarray, low: float) -> float:
    """Where power peaks, if it rises from `low` on, which the EEG's does not; or else 0."""
    bins = bins_between(freqs, low, _HIGHEST_HIGH_PASS)
    power = typical[bins]
    if not len(power) or power.max() < _HIGH_PASS_RISE * power[0]:
        return 0.0
    return float(freqs[bins][power.argmax()])


def _lines(typical: np.ndarray, freqs: np.ndarray, band: Band) -> np.ndarray:
    """The frequencies of narrow peaks in the band, such as an alias of the mains."""
    reach = max(1, round(_LINE_REACH / grid_step(freqs)))
    stands_out = typical > _LINE_HEIGHT * median_filter(typical, 2 * reach + 1, mode="mirror")
    return freqs[stands_out & bins_between(freqs, max(band[0], LOWEST_CLIFF), band[1])]


def choose_common_band(
    spectra: BySite, grids: BySite, band: Band | None
) -> tuple[np.ndarray, list[str]]:
    """The common grid for each site's spectra (row, freq), and sentences on why it ends there."""
    low, high = limits = band or WIDEST_BAND
    typical = {site: np.median(psd, axis=0) for site, psd in spectra.items()}
    causes = []
    for site, freqs in grids.items():
        bottom = _high_pass(typical[site], freqs, limits[0])
        top = _low_pass(spectra[site], freqs)
        if freqs[0] >= limits[0] + grid_step(freqs) or freqs[-1] <= limits[1] - grid_step(freqs):
            causes.append(f"{site} covers only {freqs[0]:.4g} to {freqs[-1]:.4g} Hz")
        if bottom > limits[0]:
            causes.append(f"{site} shows a high-pass filter up to {bottom:.3g} Hz")
        if top < limits[1]:
            causes.append(f"{site} shows a low-pass filter from {top:g} Hz")
        low, high = max(low, bottom), min(high, top)
    grid = common_grid(grids, band or (low, high), is_given=bool(band))

    used = f"{grid[0]:.4g} to {grid[-1]:.4g} Hz is used"
    if band:
        sentences = [f"{used}, as `band` says."]
        if causes:
            sentences.append(f"Inside it, {' and '.join(causes)}.")
    else:
        widest = f"{WIDEST_BAND[0]:g} to {WIDEST_BAND[1]:g} Hz"
        sentences = [f"{used}: outside it, recorders and their filters differ most."]
        if causes:
            sentences = [f"{used}, and not the usual {widest}, as {' and '.join(causes)}."]
    for site, freqs in grids.items():
        if len(lines := _lines(typical[site], freqs, (grid[0], grid[-1]))):
            sentences.append(
                f"{site} has a narrow line at {lines[0]:.3g} Hz, as from the mains, which stays "
                "in. `-p band` can leave it out."
            )
    return grid, sentences
