"""Checks that the steps which the chapter `preprocessing` shows are those that cleaned the cohort.

The chapter repeats the cleaning of one recording, cell by cell. An edit of those cells would change
that example and nothing else, and the page would then describe a cleaning that no result rests on.
"""

from pathlib import Path

import mne
import numpy as np
import pandas as pd

from eegdr_lib.core.errors import InputError
from eegdr_lib.core.spectra import welch
from eegdr_lib.data.cleaning import Cleaning, beta_alpha_ratio, clean, filtered, read_raw
from eegdr_lib.data.cleaning_steps import cut_epochs
from eegdr_lib.study import Study

_TOLERANCE = 1e-3  # relative; the store holds single precision
_REFUSAL = (
    "The cells under 'One recording, step by step' no longer clean {file} as the cohort was "
    "cleaned. They only repeat the steps for that example, so a change in them reaches no result. "
    "Undo it, and run those cells again from the first. To clean the cohort differently, set a "
    "parameter such as `band`, `ica` or `muscle_db`, or put a function of yours in `own_steps`."
)


def _are_among(spectra: np.ndarray, others: np.ndarray) -> bool:
    """Whether each of `spectra` (epoch, channel, freq) equals one of the `others`."""
    if spectra.shape[1:] != others.shape[1:]:
        return False
    return all(
        np.isclose(others, spectrum, rtol=_TOLERANCE, atol=0).all(axis=(1, 2)).any()
        for spectrum in spectra
    )


def _are_same(spectra: np.ndarray, others: np.ndarray) -> bool:
    return len(spectra) == len(others) and _are_among(spectra, others)


def _cleaned_again(study: Study, path: Path, cleaning: Cleaning, onset: float) -> np.ndarray:
    """The spectra that the library keeps of the block which holds this onset."""
    with mne.use_log_level("error"):
        raw = clean(filtered(read_raw(path, cleaning, onset)), cleaning, study.seed)
        epochs = cut_epochs(raw, cleaning.autoreject, study.seed)
        signal = epochs.get_data()
    ratios = pd.Series(beta_alpha_ratio(welch(signal)))
    ranks = ratios.groupby(epochs.metadata["state"].to_numpy()).rank(method="first")
    return welch(signal[ranks <= cleaning.max_epochs], study.freqs)


def check_shown_steps(
    study: Study, file: str, path: Path, cleaning: Cleaning, raw: mne.io.BaseRaw, psd: np.ndarray
) -> bool:
    """Raise an InputError if a chapter's steps gave other epochs than the cohort's cleaning does.

    Parameters
    ----------
    study : Study
    file, path : str, Path
        A recording's name in `study.recordings`, and where it is.
    cleaning : Cleaning
        From `Study.cleaning`.
    raw : mne.io.Raw
        The block of it that the chapter cleaned, which holds its first stored epoch.
    psd : ndarray, shape (epoch, channel, freq)
        Of the epochs that the chapter kept.

    Returns
    -------
    bool
        False if nothing could be checked, because one of your steps differs from run to run.
    """
    stored = study.epochs.isel(epoch=study.labels["recording"].to_numpy() == file)
    onsets = stored["onset"].values
    times = raw.info["temp"].times
    in_block = (times[0] <= onsets) & (onsets <= times[-1])
    stored_psd = stored["psd"].values[in_block]
    # The store has fewer of a block's epochs if other blocks had calmer ones, or only some
    # conditions were chosen.
    may_have_fewer = not in_block.all() or bool(cleaning.reading.conditions)
    if (_are_among if may_have_fewer else _are_same)(stored_psd, psd):
        return True

    # The store may come from a machine that rounds otherwise, so the library has the last word.
    expected = _cleaned_again(study, path, cleaning, onsets[0])
    if _are_same(expected, psd):
        return True
    if cleaning.own_steps:
        repeated = _cleaned_again(study, path, cleaning, onsets[0])
        if not _are_same(expected, repeated):
            return False
    raise InputError(_REFUSAL.format(file=file))
