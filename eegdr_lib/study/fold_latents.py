"""A study's folds, each with latents that were made without its held-out subjects.

A draw is one division of the subjects into folds. Latents are stored for the study's own draw.
Scores are steadier over several draws, which are possible for a method that learns nothing, for
PCA, which is quick to learn again, and for the controls, which predict without any EEG.
"""

from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import cast

import numpy as np
import pandas as pd
import zarr

from eegdr_lib.core.arrays import blocks
from eegdr_lib.core.spectra import log_z
from eegdr_lib.data.tasks import COVARIATES
from eegdr_lib.evaluation.confounds import as_columns
from eegdr_lib.evaluation.folds import fold_draws
from eegdr_lib.evaluation.validation import DRAWS, PERMUTED_DRAWS, Fold
from eegdr_lib.methods.extraction import EpochArray
from eegdr_lib.methods.pca import SpectralPca
from eegdr_lib.methods.registry import AGE_SEX, CONSTANT, CONTROLS, make_method
from eegdr_lib.study.folder import StudyFolder
from eegdr_lib.study.latent_tables import all_labels
from eegdr_lib.study.latents import latent_store, open_latents

QUICK_TO_LEARN = ("pca_avg", "pca_pc")
SUBJECTS_TESTED = 4000  # over all draws, at most: in a large cohort the draw hardly matters
_EPOCHS_PER_BLOCK = 256
_MAX_CACHED_BLOCKS = 16  # of spectra, in memory for all draws; a larger cohort is read for each
# From a mask of held-out epochs to all epochs' latents (epoch, feature), learned without those.
LatentsOfFold = Callable[[np.ndarray], np.ndarray]


def fold_latents(study: StudyFolder, method: str, fold: int) -> np.ndarray:
    """The stored z (epoch, feature). A method that learns nothing has one for all folds."""
    # Opening the whole store would also read every epoch's name.
    z = zarr.open_array(latent_store(study.path, method) / "z", mode="r", zarr_format=2)
    return z[min(fold, z.shape[0] - 1)]


def age_and_sex(study: StudyFolder) -> list[np.ndarray]:
    labels = all_labels(study)
    return [as_columns(labels[name]) for name in COVARIATES if name in labels]


def controls(study: StudyFolder) -> list[str]:
    """The names of what is scored beside the methods, without any EEG."""
    return [AGE_SEX, CONSTANT] if age_and_sex(study) else [CONSTANT]


def _imputed_age_and_sex(study: StudyFolder) -> LatentsOfFold:
    table = pd.DataFrame(np.hstack(age_and_sex(study)))

    def impute(held_out: np.ndarray) -> np.ndarray:
        training_means = table[~held_out].mean()
        return table.fillna(training_means).fillna(0).to_numpy()

    return impute


def relearned_pca(study: StudyFolder, pca: SpectralPca) -> LatentsOfFold:
    psd = EpochArray(study.path / "epochs.zarr", "psd")
    slices = list(blocks(len(psd), _EPOCHS_PER_BLOCK))
    cache_size = _MAX_CACHED_BLOCKS if len(slices) <= _MAX_CACHED_BLOCKS else 0

    @lru_cache(maxsize=cache_size)
    def spectra_to_learn(block: int) -> np.ndarray:
        return pca.training_shapes(psd[slices[block]]).reshape(-1, *psd.shape[1:])

    @lru_cache(maxsize=cache_size)
    def spectra_to_encode(block: int) -> np.ndarray:
        return log_z(pca.spectra(psd[slices[block]]))

    def training_spectra(held_out: np.ndarray) -> Iterator[np.ndarray]:
        for block, rows in enumerate(slices):
            spectra = spectra_to_learn(block)[~held_out[rows]]
            yield spectra.reshape(-1, spectra.shape[-1])

    def learn_and_encode(held_out: np.ndarray) -> np.ndarray:
        pca.learn_shapes(training_spectra(held_out))
        z = np.concatenate([pca.project(spectra_to_encode(block)) for block in range(len(slices))])
        return z.astype(np.float32).reshape(len(psd), -1)

    return learn_and_encode


def latents_without(study: StudyFolder, method: str) -> LatentsOfFold | None:
    """What gives the method's latents for any fold, or None if it is too slow to learn again."""
    if method == CONSTANT:
        return lambda held_out: np.zeros((len(held_out), 1))
    if method == AGE_SEX:
        return _imputed_age_and_sex(study)
    record = open_latents(study, method).attrs
    learns = "folds" in record["inputs"]
    if not learns:
        z = fold_latents(study, method, 0)
        return lambda _: z
    if method in QUICK_TO_LEARN:
        pca = cast(SpectralPca, make_method(method, **record["settings"]))
        return relearned_pca(study, pca)
    return None


def all_draws(study: StudyFolder) -> list[np.ndarray]:
    """Each is bool (fold, epoch), and the first is the study's own."""
    if study.splitter:
        return [study.held_out]
    labels = study.labels
    affordable_draws = SUBJECTS_TESTED // labels["subject"].nunique()
    n_draws = int(np.clip(affordable_draws, PERMUTED_DRAWS, DRAWS))
    return fold_draws(labels, study.tasks.values(), len(study.held_out), study.seed, n_draws)


def study_folds(study: StudyFolder, method: str, redrawn: bool) -> Iterator[Fold]:
    """The study's own folds. If `redrawn`, further draws follow where the method allows it."""
    draws = all_draws(study) if redrawn else [study.held_out]
    stored_latents_suffice = len(draws) == 1 and method not in CONTROLS
    latents_of_fold = None if stored_latents_suffice else latents_without(study, method)
    if latents_of_fold is None:
        for fold, held_out in enumerate(draws[0]):
            yield Fold(0, held_out, fold_latents(study, method, fold))
    else:
        for draw, masks in enumerate(draws):
            for held_out in masks:
                yield Fold(draw, held_out, latents_of_fold(held_out))
