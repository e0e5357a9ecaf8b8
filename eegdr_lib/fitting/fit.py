"""Fitting a brain model to many spectra: the one way in."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from eegdr_lib.arrays import blocks, library_for, rows_that_fit, to_numpy
from eegdr_lib.engine import available_cores, progress
from eegdr_lib.errors import InputError, require_choice, require_range
from eegdr_lib.fitting import cma, lm, reference
from eegdr_lib.fitting.objective import ArrayObjective, CompiledObjective, best_objective
from eegdr_lib.fitting.table import Table, prior_table
from eegdr_lib.models.base import BrainModel
from eegdr_lib.models.registry import get_model
from eegdr_lib.spectra import MIN_BINS, log_z

TABLE_SIZES = {"cma": 30_000, "lm": 30_000, "pycma": 2_000}
_TABLE_WITHOUT_KERNEL = 2_000


def retreat_to_stability(
    objective: ArrayObjective, positions: np.ndarray, refuges: np.ndarray
) -> np.ndarray:
    """Move each position that fails the float64 test towards its stable refuge until it passes."""
    result, doubtful = positions.copy(), np.arange(len(positions))
    for share in (1e-4, 1e-3, 4e-3, 0.015, 0.05, 0.15, 0.3, 0.6, 1.0):
        doubtful = doubtful[~objective.surely_stable(result[doubtful])]
        if not len(doubtful):
            break
        result[doubtful] = (1 - share) * positions[doubtful] + share * refuges[doubtful]
    return result


def r_squared(model: BrainModel, freqs: np.ndarray, positions: np.ndarray, shapes: Any) -> Any:
    """1 - loss, from the model's own spectrum in float64."""
    return 1 - np.mean((ArrayObjective(model, freqs).shapes(positions) - shapes) ** 2, axis=1)


@dataclass(frozen=True)
class Fitter:
    objective: ArrayObjective
    table: Table
    optimiser: str
    seed: int
    tolerance: float
    max_iterations: int

    def _search(self, starts: np.ndarray, targets: Any) -> np.ndarray:
        objective = self.objective
        limits: dict[str, Any] = {
            "tolerance": self.tolerance,
            "max_iterations": self.max_iterations,
        }
        if self.optimiser == "cma":
            on_device = objective.xp.asarray(starts)
            return to_numpy(
                cma.minimise(objective.losses, on_device, targets, seed=self.seed, **limits)
            )
        if self.optimiser == "lm" and isinstance(objective, CompiledObjective):
            return lm.minimise(objective.problem, starts, targets, *limits.values())

        def alone(start: np.ndarray, target: np.ndarray) -> np.ndarray:
            def loss(position: np.ndarray) -> float:
                return float(objective.losses(position[None, None], target[None])[0, 0])

            return reference.minimise(loss, start, seed=self.seed, **limits)

        return np.array([alone(start, target) for start, target in zip(starts, targets)])

    def __call__(self, shapes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Log-z spectra -> theta and R²."""
        model, starts = self.objective.model, self.table.nearest(shapes)
        found = self._search(starts, self.objective.targets(shapes))
        positions = retreat_to_stability(self.objective, found, starts)
        return model.from_unit(positions), r_squared(model, self.objective.freqs, positions, shapes)


def check_spectra(psd: Any, freqs: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """psd (n, n_freqs) and freqs as arrays, and for each spectrum why it is unfit, or ""."""
    psd, freqs = np.atleast_2d(np.asarray(psd)), np.asarray(freqs, float)
    if psd.ndim != 2 or freqs.ndim != 1 or psd.shape[1] != len(freqs):
        raise InputError(
            f"Expected psd (n, n_freqs) and freqs (n_freqs,), got {psd.shape} and {freqs.shape}."
        )
    if len(freqs) < MIN_BINS or not (
        np.all(np.diff(freqs) > 0) and 0 <= freqs[0] < freqs[-1] < 1e4
    ):
        raise InputError(f"freqs must be {MIN_BINS} or more rising frequencies in Hz, from 0 up.")
    lowest, highest = psd.min(axis=1), psd.max(axis=1)
    reasons = np.full(len(psd), "", object)
    reasons[lowest == highest] = "the spectrum is constant"
    reasons[lowest <= 0] = "power is zero or negative (linear power is expected, not its log)"
    reasons[~np.isfinite(lowest) | ~np.isfinite(highest)] = "power is not finite"
    return psd, freqs, reasons


def fit_spectra(
    model: str | BrainModel,
    psd: Any,
    freqs: Any,
    optimiser: str = "cma",
    *,
    device: str = "auto",
    seed: int = 42,
    tolerance: float = 1e-4,
    max_iterations: int = 600,
) -> xr.Dataset:
    """Fit `model` to each row of `psd` (n, n_freqs), in linear power.

    `optimiser` is "cma" (batched CMA-ES), "lm" (Levenberg-Marquardt) or "pycma" (the reference).
    Only "cma" uses a GPU. Returns theta(spectrum, parameter), always in bounds and stable, and
    r2(spectrum). A spectrum that cannot be fitted gets NaN, and its `reason`.
    """
    brain = model if isinstance(model, BrainModel) else get_model(model)
    require_choice("optimiser", optimiser, TABLE_SIZES)
    require_range("tolerance", tolerance, 0, 1)
    require_range("max_iterations", max_iterations, 1, 100_000)
    psd, freqs, reasons = check_spectra(psd, freqs)
    xp = library_for(device)
    objective = best_objective(brain, freqs, xp if optimiser == "cma" else np)
    has_kernel = isinstance(best_objective(brain, freqs), CompiledObjective)
    if optimiser == "lm" and not has_kernel:
        raise InputError(
            f"optimiser='lm' needs a compiled kernel; {brain.name} has none. Use 'cma'."
        )

    theta, r2 = np.full((len(psd), len(brain.parameters)), np.nan), np.full(len(psd), np.nan)
    usable, cores = np.flatnonzero(reasons == ""), available_cores() if objective.xp is np else 1
    at_once = min(1024 if has_kernel else 64, max(1, -(-len(usable) // cores)))
    at_once = rows_that_fit(objective.xp, bytes_per_row=600_000, on_cpu=at_once)
    batches = [usable[rows] for rows in blocks(len(usable), at_once)]
    with threadpool_limits(1), ThreadPoolExecutor(cores) as threads:
        size = TABLE_SIZES[optimiser] if has_kernel else _TABLE_WITHOUT_KERNEL
        table = prior_table(brain, tuple(freqs), size)
        fitter = Fitter(
            objective, table, optimiser, int(seed), float(tolerance), int(max_iterations)
        )
        results = threads.map(lambda rows: fitter(log_z(psd[rows].astype(float))), batches)
        for rows, result in zip(batches, progress(results, brain.name, len(batches))):
            theta[rows], r2[rows] = result
    return xr.Dataset(
        {
            "theta": (("spectrum", "parameter"), theta),
            "r2": ("spectrum", r2),
            "reason": ("spectrum", reasons),
        },
        coords={"parameter": brain.parameter_names},
        attrs={"model": brain.name, "optimiser": optimiser},
    )
