"""The latents of a comparison's methods, for any choice of training people.

A method that learns nothing, such as the fit of a brain model, is stored once for all sites. One
that learns, such as PCA, is fitted anew to each training side: the study's own folds mix the sites.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from sklearn.base import clone

from eegdr_lib.core.errors import require_choice, require_range
from eegdr_lib.core.parsing import parse
from eegdr_lib.core.spectra import log_z
from eegdr_lib.evaluation.transferring import Encoder, Folding
from eegdr_lib.methods.interface import Method
from eegdr_lib.methods.pca import SpectralPca
from eegdr_lib.methods.registry import BENCHMARK, COMPARED_BY_DEFAULT, make_method
from eegdr_lib.store.watching import unwatched
from eegdr_lib.study import Study
from eegdr_lib.study.choosing_methods import built_in_request
from eegdr_lib.study.folder import subject_numbers

_MAX_DRAWS = 100


@dataclass(frozen=True)
class SiteLatents:
    """Either the latents (row, feature) themselves, or a method with the spectra to learn from."""

    values: np.ndarray
    subjects: np.ndarray
    learner: Method | None = None

    def encoder(self) -> Encoder:
        if self.learner is None:
            return lambda train: self.values
        if isinstance(self.learner, SpectralPca):
            return self._pca_encoder(clone(self.learner))
        return self._fit_and_transform

    def _pca_encoder(self, pca: SpectralPca) -> Encoder:
        """As `_fit_and_transform`, but the logarithms are taken once for all folds."""
        to_learn: np.ndarray = pca.training_shapes(self.values).reshape(self.values.shape)
        to_encode = log_z(pca.spectra(self.values))

        def encode(train: np.ndarray) -> np.ndarray:
            pca.learn_shapes([to_learn[train].reshape(-1, to_learn.shape[-1])])
            return pca.project(to_encode).reshape(len(train), -1)

        return encode

    def _fit_and_transform(self, train: np.ndarray) -> np.ndarray:
        fitted = clone(self.learner).fit(self.values[train], groups=self.subjects[train])
        return fitted.transform(self.values).astype(float)

    def affordable(self, folding: Folding) -> Folding:
        """A network is too slow to train for more than one draw of the folds."""
        is_quick = self.learner is None or isinstance(self.learner, SpectralPca)
        return folding if is_quick else folding._replace(draws=1)


def _extract_missing(study: Study, names: Iterable[str]) -> None:
    """Latents that are of today's spectra stay, with the settings that they were given."""
    # The stores belong to the chapter `common_ground`. This page is noted only as their reader.
    with unwatched():
        current = study.current_latents()
        study.extract_all({name: {} for name in names if name not in current})


def extract_wanted(study: Study) -> list[str]:
    """The comparison's methods. Those that learn nothing are brought up to date.

    A published table is tied to the stored latents, so this must come before any is published.
    """
    methods = [name for name in BENCHMARK if study.wants(name)]
    _extract_missing(study, [name for name in methods if not make_method(name).learns])
    order = [*COMPARED_BY_DEFAULT, *methods]
    return sorted(methods, key=order.index)


def site_latents(study: Study, names: Iterable[str], latent_size: object) -> dict[str, SiteLatents]:
    """By method. `latent_size` is that of the methods that learn."""
    subjects = subject_numbers(study)
    latents = {}
    for name in names:
        require_choice("method", name, BENCHMARK)
        if make_method(name).learns:
            size = _whole_number("latent_size", latent_size, len(study.freqs))
            learner = built_in_request(study, name, {"size": size}).method
            latents[name] = SiteLatents(study.epochs["psd"].values, subjects, learner)
        else:
            _extract_missing(study, [name])
            latents[name] = SiteLatents(study.latents(name)["z"].values[0].astype(float), subjects)
    return latents


def _whole_number(name: str, value: object, highest: int) -> int:
    number = parse(value)
    require_range(name, number, 1, highest)
    return int(number)


def folding_of(study: Study, draws: object, permuted: bool) -> Folding:
    """The profile's folds and permutations."""
    return Folding(
        folds=study.by_profile(quick=3, full=5),
        draws=_whole_number("draws", draws, _MAX_DRAWS),
        permutations=study.by_profile(quick=199, full=999) if permuted else 0,
        seed=study.seed,
    )


def count_people(labels: pd.DataFrame, rows: np.ndarray) -> int:
    return int(labels["subject"][rows].nunique())
