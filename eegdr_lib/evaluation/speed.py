"""Our fits and their baselines side by side: same spectra, one core each, after a warm-up."""

import time
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from eegdr_lib.engine import run_alone
from eegdr_lib.fitting import plain, reference
from eegdr_lib.fitting.fit import fit_spectra
from eegdr_lib.fitting.hopf_grid import fit_hopf
from eegdr_lib.fitting.objective import CompiledObjective
from eegdr_lib.methods.features import fit_specparam
from eegdr_lib.models.registry import get_model
from eegdr_lib.spectra import BANDS, FREQS, log_z

Fit = Callable[[np.ndarray], np.ndarray]  # spectra (n, freq) -> R² (n,)


def ours(model: str, optimiser: str) -> Fit:
    return lambda psd: fit_spectra(model, psd, FREQS, optimiser, device="cpu")["r2"].values


def our_hopf(psd: np.ndarray) -> np.ndarray:
    return fit_hopf(log_z(psd), FREQS, BANDS)[1]


def pycma(name: str, compiled_loss: bool = False) -> Fit:
    """pycma from the middle of the box, with tolfun 1e-4 and at most 600 iterations."""
    model = get_model(name)
    objective, middle = CompiledObjective(model, FREQS), np.full(len(model.parameters), 0.5)

    def compiled(target: np.ndarray, position: np.ndarray) -> float:
        return float(objective.losses(position[None, None], target)[0, 0])

    def fit(shape: np.ndarray) -> float:
        loss = plain.numpy_loss(model, FREQS, shape)
        searched = partial(compiled, objective.targets(shape[None])) if compiled_loss else loss
        return 1 - loss(reference.minimise(searched, middle, seed=0))

    return lambda psd: np.array([fit(shape) for shape in log_z(psd)])


def hopf_loop(psd: np.ndarray) -> np.ndarray:
    return np.array([plain.hopf_by_loop(shape, FREQS, BANDS) for shape in log_z(psd)])


def specparam(psd: np.ndarray) -> np.ndarray:
    return np.array([fit_specparam(spectrum, FREQS)[2] for spectrum in psd])


def _timed(fit: Fit, psd: np.ndarray) -> tuple[float, np.ndarray]:
    """Spectra per second, over at least a second, and each one's R²."""
    run_alone(fit, psd[:1])
    started, count = time.perf_counter(), 0
    while time.perf_counter() - started < 1:
        r2, count = run_alone(fit, psd), count + len(psd)
    return count / (time.perf_counter() - started), r2


def race(cases: dict[str, tuple[Fit, Fit]], psd: np.ndarray, n_baseline: int) -> pd.DataFrame:
    """The rows of speed.csv. Baselines fit `n_baseline` of the spectra; both R² are on those."""
    some = np.unique(np.linspace(0, len(psd) - 1, n_baseline).astype(int))
    fast = {fit: _timed(fit, psd) for fit in dict.fromkeys(fit for fit, _ in cases.values())}
    slow = {fit: _timed(fit, psd[some]) for fit in dict.fromkeys(fit for _, fit in cases.values())}
    rows = [
        {
            "case": case,
            "ours_per_s": fast[fit][0],
            "baseline_per_s": slow[baseline][0],
            "ratio": fast[fit][0] / slow[baseline][0],
            "ours_r2": fast[fit][1][some].mean(),
            "baseline_r2": slow[baseline][1].mean(),
        }
        for case, (fit, baseline) in cases.items()
    ]
    return pd.DataFrame(rows)
