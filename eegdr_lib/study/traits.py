"""What a study's data offer, such as signals, several channels, or repeated epochs.

Each of these is a trait. A method (in the registry), a chapter (in _toc.yml) or a chapter's cell
(by a tag) may need one, and is left out of a study that lacks it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from eegdr_lib.core.errors import InputError
from eegdr_lib.core.spectra import EPOCH_SAMPLES, FREQS
from eegdr_lib.data.tasks import Task, portions, targets
from eegdr_lib.study.folder import StudyFolder, channel_list

MIN_FOLD_EPOCHS = 4  # on fewer, no metric of latents is computed


class Trait(NamedTuple):
    is_in: Callable[[StudyFolder], bool]
    absence: str  # why a study lacks it, as a clause


def _has_usual_epochs(study: StudyFolder) -> bool:
    return study.epochs.sizes.get("time") == EPOCH_SAMPLES and np.array_equal(study.freqs, FREQS)


def _has_channels(study: StudyFolder) -> bool:
    return study.epochs.sizes["channel"] > 1


def _has_scalp_positions(study: StudyFolder) -> bool:
    if study.has_signals:  # cleaning takes no other channels
        return True
    from eegdr_lib.data.channels import MIN_CHANNELS, placed_channels  # loads MNE

    return len(placed_channels(channel_list(study))) >= MIN_CHANNELS


def _has_repeats(study: StudyFolder) -> bool:
    return bool(portions(study.labels).duplicated().any())


def _has_large_folds(study: StudyFolder) -> bool:
    return bool(study.held_out.sum(axis=1).max() >= MIN_FOLD_EPOCHS)


def scorable_folds(study: StudyFolder, task: Task) -> np.ndarray:
    """The numbers of the folds that have labelled epochs both to train on and to test."""
    _, is_labelled = targets(study.labels, task)
    held_out = study.held_out[:, is_labelled]
    return np.flatnonzero(held_out.any(axis=1) & ~held_out.all(axis=1))


def _has_scores(study: StudyFolder) -> bool:
    return any(len(scorable_folds(study, task)) for task in study.tasks.values())


TRAITS = {
    "signals": Trait(lambda study: study.has_signals, "the data are spectra, and not signals"),
    "usual-epochs": Trait(_has_usual_epochs, "the data are not 10 s of signal at 1-45 Hz"),
    "channels": Trait(_has_channels, "the data have only one channel"),
    "scalp": Trait(_has_scalp_positions, "under four channels have a known place on the scalp"),
    "repeats": Trait(_has_repeats, "there is only one epoch for each recording and condition"),
    "large-folds": Trait(_has_large_folds, "each fold holds out fewer than four epochs"),
    "scores": Trait(_has_scores, "there is no label to predict"),
}


def lacks(study: StudyFolder, trait: str) -> bool:
    """The trait "" is what needs nothing. A study that has no epochs yet lacks nothing either."""
    has_epochs = (study.path / "epochs.zarr/.zattrs").exists()
    return bool(trait) and has_epochs and not TRAITS[trait].is_in(study)


def require_trait(study: StudyFolder, trait: str, method: str) -> None:
    if lacks(study, trait):
        raise InputError(f"{method} cannot be used in this study, as {TRAITS[trait].absence}.")
