"""The MLP read-out (Heiler 2025, 3.5): with one fixed setting, or after a search for the best.

`mlp_stopping` says how long a network trains, and `mlp_search` searches.
"""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np

from eegdr_lib.evaluation.mlp_stopping import (
    FIRST_GUESS,
    AfterPass,
    Search,
    final_prediction,
    layer_widths,
    pass_shape,
    validation_curve,
    weights_and_targets,
)
from eegdr_lib.evaluation.validation import Lesson
from eegdr_lib.nn.small_perceptron import SmallPerceptron
from eegdr_lib.store.steps import Step

MLP = Step("MLP read-out", version=3, change="it trains many at once, and prunes trials")
FIXED_MLP = Step("MLP read-out without a search", version=1)


def _loss_slopes(output: np.ndarray, weights: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Of the mean weighted cross-entropy; or, for a single output, of the mean squared error."""
    if output.shape[1] == 1:
        return 2 / len(output) * (output - wanted)
    odds = np.exp(output - output.max(axis=1, keepdims=True))
    return weights / len(output) * (odds / odds.sum(axis=1, keepdims=True) - wanted)


def _train_fixed(lesson: Lesson, search: Search, rows: np.ndarray, after_pass: AfterPass) -> None:
    weights, targets = (
        values[:, None].astype(np.float32) for values in weights_and_targets(lesson)
    )
    wanted = np.eye(lesson.classes, dtype=np.float32)[lesson.y] if lesson.classes else targets
    x = lesson.x.astype(np.float32, copy=False)
    rng = np.random.default_rng(search.seed)
    n_steps, batch_size = pass_shape(lesson, len(rows))
    choice: dict = FIRST_GUESS
    network = SmallPerceptron(layer_widths(lesson, choice), choice["dropout"], batch_size, rng)
    for pass_number in range(1, int(search.passes) + 1):
        for batch in np.resize(rng.permutation(rows), (n_steps, batch_size)):
            slopes = _loss_slopes(network.forward(x[batch]), weights[batch], wanted[batch])
            network.descend(slopes, choice["learning_rate"], choice["weight_decay"])
        if after_pass(pass_number, network.evaluate) is None:
            return


def predict_mlp(lesson: Lesson, search: Search, journals: Sequence[Path] = ()) -> np.ndarray:
    """As `predict_linear`. `journals` has a file for each fold's search."""
    if search.trials == 1:
        train = partial(_train_fixed, lesson, search)
        return final_prediction(lesson, train, validation_curve(lesson, train, search.seed))
    from eegdr_lib.evaluation.mlp_search import predict_after_search  # loads torch and Optuna

    return predict_after_search(lesson, search, journals[lesson.fold] if journals else None)
