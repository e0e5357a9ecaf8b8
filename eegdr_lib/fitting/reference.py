"""pycma, one spectrum at a time: the reference that the batched optimisers are held to."""

from collections.abc import Callable

import numpy as np


def minimise(
    loss: Callable[[np.ndarray], float],
    start: np.ndarray,
    *,
    seed: int,
    tolerance: float = 1e-4,
    max_iterations: int = 600,
) -> np.ndarray:
    """The best position found in the unit box."""
    import cma

    rng = np.random.default_rng(seed)
    options = {
        "bounds": [0, 1],
        "tolfun": tolerance,
        "maxiter": max_iterations,
        "randn": lambda *shape: rng.standard_normal(shape),
        "seed": np.nan,  # leaves NumPy's global generator alone
        "verbose": -9,
    }
    search = cma.CMAEvolutionStrategy(start, 0.25, options)
    while not search.stop():
        candidates = search.ask()
        search.tell(candidates, [loss(candidate) for candidate in candidates])
    return np.asarray(search.result.xbest)
