"""Has Numba compile the library's kernels before they are needed, by using each one once.

Numba keeps what it has compiled, so this is slow only once for an installation. `install.py` runs
this module, and `eegdr run` gives its jobs to the workers while a chapter leaves them idle.
"""

from collections.abc import Callable, Iterator

import numpy as np

from eegdr_lib.core.engine import run_tasks
from eegdr_lib.core.spectra import FREQS


def measured_fit() -> None:
    """All that the first page needs."""
    from eegdr_lib.fitting.measured import fit_measured

    fit_measured("ctm", 1 / FREQS, FREQS, device="cpu")


def shape_fits() -> None:
    from eegdr_lib.fitting.fit import fit_spectra

    searches = ("ctm", "cma"), ("ctm", "lm"), ("jansen_rit", "cma"), ("wong_wang", "cma")
    for model, optimiser in searches:
        fit_spectra(model, 1 / FREQS, FREQS, optimiser, device="cpu")


def evaluation() -> None:
    from eegdr_lib.evaluation import geometry, mlp, quality
    from eegdr_lib.evaluation.validation import Lesson

    z = np.random.default_rng(0).normal(size=(30, 2))
    y = np.arange(len(z)) % 2
    quality.mean_hsic(z)
    quality.information(z, y, discrete=True, seed=0)
    geometry.preservation(z, z)
    mlp.predict_mlp(Lesson(z, y, np.arange(len(z)), z, classes=2), mlp.Search(trials=1, passes=1))


def begin_compiling(*jobs: Callable[[], None]) -> Iterator:
    """Hand the jobs to the workers, who go on for as long as the result is kept.

    Going through the result waits for them. With one core, nothing is done until then.
    """
    return run_tasks(lambda job: job(), jobs, "compiling", alongside=True)


if __name__ == "__main__":
    list(begin_compiling(measured_fit, evaluation))
    shape_fits()  # afterwards, as it shares kernels with the measured fit
