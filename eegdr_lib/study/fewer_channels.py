"""A study's people as they are compared with a new recording, which may lack some channels.

Spectra differ over the scalp, and the average reference depends on the channels that enter it. So
if the recording lacks channels, the study's epochs are cut down to the others, referenced to their
average, and reduced to latents again. All of that happens in memory; the study is only read.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial.distance import cdist

from eegdr_lib.core.arrays import blocks
from eegdr_lib.core.engine import run_alone
from eegdr_lib.core.spectra import FREQS, welch
from eegdr_lib.evaluation.validation import Fold
from eegdr_lib.methods.extraction import EpochArray
from eegdr_lib.study.fold_latents import all_draws, study_folds
from eegdr_lib.study.folder import StudyFolder, channel_list
from eegdr_lib.study.latents import open_latents
from eegdr_lib.study.new_recording import Cleaned, encoder, fitted_method

SAME_EPOCH_DB = 0.2  # two epochs of one person differ by 0.7 dB or more, from noise alone
_SAME_EPOCH_CLEANED_ANEW_DB = 0.5  # on fewer channels, ICA removes slightly other components
_STUDY_EPOCHS_PER_BLOCK = 256
_NEW_EPOCHS_PER_BLOCK = 64  # each is compared with every epoch of the study


def rms_distances(spectra: np.ndarray, others: np.ndarray) -> np.ndarray:
    """(spectrum, other): the root mean square of their difference over frequencies."""
    return cdist(spectra, others) / np.sqrt(spectra.shape[1])


def without_gain(spectra_db: np.ndarray) -> np.ndarray:
    return spectra_db - spectra_db.mean(axis=1, keepdims=True)


class ChannelChoice(NamedTuple):
    """What must change in a study's epochs before a recording is compared with them."""

    absent: tuple[str, ...] = ()
    is_referenced_anew: bool = False  # spectra cannot be, and do not tell their own reference

    @classmethod
    def of(cls, study: StudyFolder, new: Cleaned) -> "ChannelChoice":
        both_are_signals = study.has_signals and new.reader is not None
        return cls(new.absent, bool(new.absent) and both_are_signals)


class _ReducedEpochs:
    """The store's "signal" or "psd" on fewer channels, computed when it is indexed."""

    def __init__(self, study: StudyFolder, source: str, choice: ChannelChoice) -> None:
        self._store, self._freqs = study.path / "epochs.zarr", study.freqs
        self._source, self._choice = source, choice
        self._is_kept = ~np.isin(channel_list(study), choice.absent)
        n_epochs, _, length = study.epochs[source].shape
        self.shape = n_epochs, int(self._is_kept.sum()), length

    def __len__(self) -> int:
        return self.shape[0]

    def _stored(self, source: str, rows: Any) -> np.ndarray:
        return EpochArray(self._store, source)[rows][:, self._is_kept]

    def __getitem__(self, rows: Any) -> np.ndarray:
        if not self._choice.is_referenced_anew:
            return self._stored(self._source, rows)
        signal = self._stored("signal", rows)
        referenced = signal - signal.mean(axis=1, keepdims=True)
        if self._source == "signal":
            return referenced
        psd = welch(referenced, self._freqs)
        if len(self._freqs) < len(FREQS):
            # Signals were filtered to the narrower band after their spectra were taken. This undoes
            # what that filter does to the band's edges.
            psd *= self._stored("psd", rows) / welch(signal, self._freqs)
        return psd


class ComparableCohort:
    """A study's epochs, on the channels that a new recording has."""

    def __init__(self, study: StudyFolder, choice: ChannelChoice) -> None:
        self.study = study
        self.choice = choice
        self.channels = [name for name in channel_list(study) if name not in choice.absent]
        self._latents: dict[tuple[str, int], xr.Dataset] = {}
        self._encoders: dict[str, Callable[[xr.Dataset], xr.Dataset]] = {}

    @property
    def note(self) -> str:
        """What a user should know of the channels, or "" if the recording has them all."""
        if not self.choice.absent:
            return ""
        text = (
            f"It lacks the study's channels {', '.join(self.choice.absent)}. It is compared on the "
            f"{len(self.channels)} shared channels, to which the study's people were reduced too"
        )
        if self.choice.is_referenced_anew:
            return f"{text}, with the average of those as the reference."
        return (
            f"{text}. Spectra cannot be given another reference, so the comparison is biased if "
            "the two sides were referenced to the averages of different channels."
        )

    def encode(self, method: str, new: Cleaned) -> xr.Dataset:
        """The latents of the new recording's epochs, in the space of `latents`."""
        if method not in self._encoders:
            self._encoders[method] = encoder(self.study, method, self.channels)
        return self._encoders[method](new.epochs)

    def latents(self, method: str, fold: int = 0) -> xr.Dataset:
        """Of all epochs. A method that learns has done so without those that `fold` holds out."""
        if not self.choice.absent:
            return open_latents(self.study, method).isel(fold=fold)
        if (method, fold) not in self._latents:
            fitted = fitted_method(self.study, method, self.channels, fold)
            epochs = _ReducedEpochs(self.study, fitted.source, self.choice)
            self._latents[method, fold] = run_alone(fitted.encode_in_blocks, epochs)
        return self._latents[method, fold]

    def folds(self, method: str) -> Iterator[Fold]:
        """Those of scores.csv. On fewer channels, a method that learns has only the first draw."""
        if not self.choice.absent:
            yield from study_folds(self.study, method, redrawn=True)
        elif "folds" in open_latents(self.study, method).attrs["inputs"]:
            for fold, held_out in enumerate(self.study.held_out):
                yield Fold(0, held_out, self.latents(method, fold)["z"].values)
        else:
            for draw, masks in enumerate(all_draws(self.study)):
                for held_out in masks:
                    yield Fold(draw, held_out, self.latents(method)["z"].values)

    @cached_property
    def epoch_spectra(self) -> np.ndarray:
        """(epoch, freq) in dB, averaged over channels."""
        psd = _ReducedEpochs(self.study, "psd", self.choice)
        rows = blocks(len(psd), _STUDY_EPOCHS_PER_BLOCK)
        channel_means = [psd[block].mean(axis=1, dtype=float) for block in rows]
        return 10 * np.log10(np.concatenate(channel_means))

    def twin(self, new: Cleaned) -> pd.Series | None:
        """The labels of a study's epoch that is also in the new recording, at whatever gain."""
        study_shapes = without_gain(self.epoch_spectra)
        new_shapes = without_gain(10 * np.log10(new.course["psd"].values))
        nearest_by_block = [
            rms_distances(new_shapes[block], study_shapes).min(axis=0)
            for block in blocks(len(new_shapes), _NEW_EPOCHS_PER_BLOCK)
        ]
        distances = np.min(nearest_by_block, axis=0)  # for each epoch of the study
        limit = _SAME_EPOCH_CLEANED_ANEW_DB if self.choice.is_referenced_anew else SAME_EPOCH_DB
        if distances.min() < limit:
            return self.study.labels.iloc[distances.argmin()]
        return None
