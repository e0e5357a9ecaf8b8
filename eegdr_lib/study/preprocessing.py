"""Making a study's epochs, and telling how they were made."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from eegdr_lib.core.errors import InputError
from eegdr_lib.core.spectra import SFREQ
from eegdr_lib.data.sources import changed_sources
from eegdr_lib.store.keys import describe, may_be_equal
from eegdr_lib.store.locking import locked
from eegdr_lib.store.snapshots import listed
from eegdr_lib.store.watching import unwatched
from eegdr_lib.study.compared_studies import comparison_warning
from eegdr_lib.study.folder import StudyFolder, channel_list, note_settings
from eegdr_lib.study.published import write_result_table

if TYPE_CHECKING:
    from eegdr_lib.data.cleaning import Cleaning
    from eegdr_lib.data.spectra_cohort import SpectraOptions


def clean_cohort(
    study: StudyFolder,
    cleaning: "Cleaning",
    simulated_subjects: int,
    simulated_seconds: int,
    missing: object = None,
) -> dict[str, Path]:
    """Bring the epochs up to date. Returns each recording's path by its name."""
    # These load MNE, which only cleaning needs.
    from eegdr_lib.data.epoch_store import build_epoch_store
    from eegdr_lib.data.simulated import write_simulated_cohort
    from eegdr_lib.study.cohort_finding import holds_spectra, study_cohort

    if study.settings.compared:
        raise InputError(
            f"{study.path} is a comparison. Its chapter common_ground makes its epochs."
        )
    note_settings(study, "data", "labels", "tasks")
    with unwatched():
        if holds_spectra(study.settings):
            raise InputError(
                "The study's data are spectra, which cannot be cleaned. Call `study.read_spectra`, "
                "or delete your edited chapter `preprocessing` to get one that does."
            )
    with locked(study.path):
        simulated = None
        if not study.settings.data:
            simulated = write_simulated_cohort(
                study.path / "simulated", simulated_subjects, simulated_seconds, study.seed
            )
        cohort = study_cohort(
            study.settings,
            cleaning.channels,
            cleaning.interpolate,
            simulated,
            cleaning.reading,
            study.path,
            missing,
            cleaning.epoch_seconds,
            cleaning.band,
        )
        build_epoch_store(cohort, cleaning, study.seed, study.path)
        write_result_table(study, "recordings", study.recordings)
    return {recording.file: recording.path for recording in cohort.recordings}


def store_spectra(study: StudyFolder, options: "SpectraOptions") -> None:
    """Bring the epochs of a study of spectra up to date."""
    from eegdr_lib.data.spectra_store import build_spectra_store
    from eegdr_lib.study.cohort_finding import holds_spectra, spectra_of_study

    note_settings(study, "data", "labels", "tasks")
    if not holds_spectra(study.settings):
        raise InputError("The study's data are not spectra, or are gone. See `study.preprocess`.")
    with locked(study.path):
        cohort = spectra_of_study(study.settings, options)
        build_spectra_store(cohort, options, study.seed, study.path)
        write_result_table(study, "recordings", study.recordings)


def sources_warning(study: StudyFolder) -> str:
    """A sentence if labels or recordings were edited since the epochs were made, or else ""."""
    with unwatched():
        if study.settings.compared:
            return comparison_warning(study.path, study.settings)
        changed = changed_sources(study.path)
    if not changed:
        return ""
    return (
        f"{listed(changed)} changed since the epochs were made, so this is about the earlier "
        "labels and recordings. Run the chapter preprocessing again."
    )


def stored_cleaning(study: StudyFolder, own_steps: Sequence[Callable]) -> "Cleaning":
    """The study keeps only a key of the user's steps, so they must be given again."""
    from eegdr_lib.data import Cleaning, Reading

    if not study.has_signals:
        raise InputError(f"{study.path} was made from spectra, so nothing was cleaned.")
    settings = dict(study.epochs.attrs["settings"])
    if not may_be_equal(settings.pop("own_steps", []), describe(own_steps)):
        raise InputError(f"{study.path} was cleaned with other `own_steps`. Give the same ones.")
    reading = Reading(**{"states": ()} | settings.pop("reading", {}))
    settings["channels"] = channel_list(study)
    settings["epoch_seconds"] = study.epochs.sizes["time"] / SFREQ
    settings["band"] = study.freqs[0], study.freqs[-1]
    return Cleaning(**settings, own_steps=own_steps, reading=reading)
