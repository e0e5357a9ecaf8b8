"""A recording from outside a study, cleaned and reduced to latents as the study's own were.

It may be a signal or spectra, and so may the study's data; `new_spectra` has what that takes.
`Study.transform`, `Study.predict` and `eegdr apply` use this. Nothing is written to the study.
A state is a stretch that markers name, such as "eyes closed"; unmarked time has the state "".
"""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import mne
import numpy as np
import xarray as xr

from eegdr_lib.core.engine import run_alone
from eegdr_lib.core.errors import InputError
from eegdr_lib.core.spectra import FULL_BAND
from eegdr_lib.data import conditions
from eegdr_lib.data.channels import (
    MIN_CHANNELS,
    placed_channels,
    standard_name,
    too_many_to_interpolate,
)
from eegdr_lib.data.cleaning import Cleaning, clean_opened
from eegdr_lib.data.electrode_faults import find_electrode_faults
from eegdr_lib.data.formats.spectra_files import is_spectra
from eegdr_lib.data.formats.through_mne import RawReader
from eegdr_lib.data.power_units import ABSOLUTE
from eegdr_lib.data.readers import Reading, explain, open_recording, with_known_names
from eegdr_lib.data.recording import Header, Reader, Unusable
from eegdr_lib.methods.extraction import fitted_on
from eegdr_lib.methods.interface import Method
from eegdr_lib.methods.registry import METHODS, make_method
from eegdr_lib.study.folder import StudyFolder, channel_list, subject_numbers
from eegdr_lib.study.latents import open_latents
from eegdr_lib.study.new_spectra import on_study_grid, read_new_spectra, spectra_by_recording
from eegdr_lib.study.preprocessing import stored_cleaning


class Cleaned(NamedTuple):
    epochs: xr.Dataset  # those that the study would keep; its attributes report on the cleaning
    course: xr.Dataset  # the time course: every clean epoch's channel-averaged psd, onset and state
    reader: Reader | None  # None if it came as spectra
    electrode_notes: list[str]  # on those that are railed or bridged
    absent: tuple[str, ...] = ()  # the study's channels that it lacks

    @property
    def power_unit(self) -> str:
        return self.epochs.attrs.get("power_unit", ABSOLUTE)


def _in_conditions(epochs: xr.Dataset, wanted: tuple[str, ...]) -> xr.Dataset:
    """The epochs in a wanted condition.

    If no state matches, a recording with unmarked time is taken to be in the right condition.
    """
    states = set(epochs["state"].values)
    names = [part for condition in wanted for part in condition.split("/")]  # "task/state"
    matching_states = [
        state for state in states if any(conditions.answers_to(state, name) for name in names)
    ]
    if matching_states:
        return epochs.isel(epoch=np.isin(epochs["state"].values, matching_states))
    if wanted and "" not in states:
        raise Unusable(f"none of the study's conditions: it has {', '.join(sorted(states))}")
    return epochs


def _clean(reader: Reader, cleaning: Cleaning, seed: int) -> tuple[xr.Dataset, list[xr.Dataset]]:
    """The epochs to keep, and the time course in pieces."""
    course_pieces: list[xr.Dataset] = []
    epochs = run_alone(
        lambda opened: clean_opened(opened, cleaning, seed, course_pieces.append), reader
    )
    if epochs.attrs["reason"]:
        raise Unusable(epochs.attrs["reason"])
    return _in_conditions(epochs, cleaning.reading.conditions), course_pieces


def _chosen_conditions(study: StudyFolder) -> tuple[str, ...]:
    settings = study.epochs.attrs["settings"]
    return tuple(settings.get("reading", settings).get("conditions", ()))


def cleaning_for_new(study: StudyFolder, own_steps: Sequence[Callable] = ()) -> Cleaning:
    """The study's own; or, in a study of spectra, the default one for its channels and band."""
    if study.has_signals:
        return stored_cleaning(study, own_steps)
    channels = channel_list(study)
    if len(channels) < MIN_CHANNELS or placed_channels(channels) != channels:
        raise InputError(
            f"A signal cannot be placed in {study.path.name}, which was made from spectra. "
            f"Cleaning needs {MIN_CHANNELS} or more channels, all with a standard place on the "
            f"scalp, and the study has {', '.join(channels)}. Compute the spectra as the cohort's "
            "were, and give those."
        )
    freqs = study.freqs
    top = min(FULL_BAND[1], max(freqs[-1] + freqs[1] - freqs[0], 4.0))
    reading = Reading(conditions=_chosen_conditions(study))
    return Cleaning(tuple(channels), own_steps=own_steps, reading=reading, band=(FULL_BAND[0], top))


def spectra_as_new(study: StudyFolder, epochs: xr.Dataset, name: str) -> Cleaned:
    """From a Dataset that `new_spectra` has read. An InputError says why none can be used."""
    faults = epochs["fault"].values
    usable = epochs.isel(epoch=faults == "")
    try:
        if not usable.sizes["epoch"]:
            band = f"{study.freqs[0]:g}-{study.freqs[-1]:g} Hz"
            raise Unusable(f"{faults[0]}, and the study needs its channels at {band}")
        kept = _in_conditions(usable, _chosen_conditions(study))
    except Unusable as fault:
        raise InputError(f"{name} cannot be used: {fault}.") from fault
    notes = [epochs.attrs["notes"]]
    if n_faulty := np.sum(faults != ""):
        notes.append(f"{n_faulty} spectra left out: {faults[faults != ''][0]}")
    report = {"epochs_found": len(faults), "epochs_kept": kept.sizes["epoch"]}
    kept = kept.assign_attrs(report, notes="; ".join(filter(None, notes)))
    course = usable.assign(psd=usable["psd"].astype(float).mean("channel"))
    return Cleaned(kept, course, None, [], epochs.attrs["absent"])


def _absent_channels(header: Header, cleaning: Cleaning) -> tuple[str, ...]:
    """Those to do without. None are, if the study rebuilds so many in its own recordings."""
    present = {header.reference, *map(standard_name, header.names)}
    absent = tuple(name for name in cleaning.channels if name not in present)
    n_wanted = len(cleaning.channels)
    is_rebuilt = cleaning.interpolate and not too_many_to_interpolate(len(absent), n_wanted)
    if is_rebuilt or len(absent) == n_wanted:  # if it has none, cleaning tells best why
        return ()
    if n_wanted - len(absent) < MIN_CHANNELS:
        raise Unusable(
            f"missing channels: {', '.join(absent)}. It shares {n_wanted - len(absent)} with the "
            f"study, and a comparison needs {MIN_CHANNELS}"
        )
    return absent


def clean_new(
    recording: mne.io.BaseRaw | Path | str,
    cleaning: Cleaning,
    seed: int,
    may_lack_channels: bool = False,
) -> Cleaned:
    """Whatever makes the recording unusable is raised as an InputError that names it."""
    if not isinstance(recording, mne.io.BaseRaw | Path | str):
        raise InputError(f"Expected an MNE Raw or a path, got {type(recording).__name__}.")
    is_raw = isinstance(recording, mne.io.BaseRaw)
    path = Path("the Raw" if is_raw else recording).expanduser()
    if not (is_raw or path.exists()):
        raise InputError(f"{path} does not exist.")
    try:
        if is_raw:
            reader = with_known_names(RawReader(recording), cleaning.reading)
        else:
            reader = open_recording(path.absolute(), cleaning.reading)
        absent = _absent_channels(reader.header, cleaning) if may_lack_channels else ()
        channels = tuple(name for name in cleaning.channels if name not in absent)
        epochs, course_pieces = _clean(reader, replace(cleaning, channels=channels), seed)
        faults = find_electrode_faults(reader, channels)
    except InputError:
        raise
    except Exception as error:  # readers raise anything on a damaged file
        raise InputError(f"{path} cannot be used: {explain(error, path)}.") from error
    return Cleaned(epochs, xr.concat(course_pieces, "epoch"), reader, faults.notes(), absent)


def signal_as_new(
    study: StudyFolder,
    recording: mne.io.BaseRaw | Path | str,
    cleaning: Cleaning,
    may_lack_channels: bool = False,
) -> Cleaned:
    """`clean_new`, with the spectra on the study's grid."""
    new = clean_new(recording, cleaning, study.seed, may_lack_channels)
    if study.has_signals:
        return new
    epochs, course = on_study_grid(new.epochs, study.freqs), on_study_grid(new.course, study.freqs)
    return new._replace(epochs=epochs, course=course)


def new_recordings(
    study: StudyFolder, recording: mne.io.BaseRaw | Path | str, own_steps: Sequence[Callable]
) -> dict[str, Cleaned]:
    """By name, a signal or each recording in a file of spectra. They may lack channels."""
    path = Path(recording).expanduser() if isinstance(recording, Path | str) else None
    if not (path and is_spectra(path)):
        cleaning = cleaning_for_new(study, own_steps)
        new = signal_as_new(study, recording, cleaning, may_lack_channels=True)
        return {path.name if path else "the Raw": new}
    recordings = {}
    refusals = []
    for name, epochs in spectra_by_recording(study, path).items():
        try:
            recordings[name] = spectra_as_new(study, epochs, name)
        except InputError as refusal:
            refusals.append(refusal)
    if not recordings:
        raise refusals[0]
    notes = [new.epochs.attrs["notes"] for new in recordings.values()]
    for text in dict.fromkeys([*map(str, refusals), *(f"{note}." for note in notes if note)]):
        warnings.warn(text, stacklevel=4)
    return recordings


def fitted_method(
    study: StudyFolder, name: str, channels: list[str] | None = None, fold: int = 0
) -> Method:
    """The study's method `name`, ready for epochs with these of the study's `channels`, or all.

    A method that learns is fitted again, on the training subjects of the fold. One that learns from
    spectra takes each channel's by itself, and so serves any channels.
    """
    record = open_latents(study, name).attrs
    if name not in METHODS:
        raise InputError(f"{name} is your own method, and a study keeps no code to apply it with.")
    method = make_method(name, **record["settings"])
    stored_version = record.get("version", 1)
    if stored_version != method.step.version:
        change = method.step.change_since(stored_version)
        raise InputError(f"{name} is stale: {change}. Run the chapter `{METHODS[name].chapter}`.")
    has_fewer = channels is not None and channels != channel_list(study)
    if has_fewer and method.learns and method.source == "signal":
        absent = [channel for channel in channel_list(study) if channel not in (channels or [])]
        raise InputError(
            f"{name} has learned from all of the study's channels at once, and the recording lacks "
            f"{', '.join(absent)}. Use a method of spectra, such as pca_avg or ctm_npe_avg."
        )
    subjects = subject_numbers(study)
    rows = np.flatnonzero(~study.held_out[fold]) if method.learns else np.arange(len(subjects))
    fit = partial(fitted_on, method, study.path / "epochs.zarr", subjects, read_only=True)
    fitted = run_alone(fit, rows)
    if has_fewer and "channels" in fitted.get_params():
        fitted.set_params(channels=channels)
    return fitted


def encoder(
    study: StudyFolder, name: str, channels: list[str] | None = None
) -> Callable[[xr.Dataset], xr.Dataset]:
    """A function from cleaned epochs to the latents of `fitted_method`, as in the first fold."""
    fitted = fitted_method(study, name, channels)

    def encode(epochs: xr.Dataset) -> xr.Dataset:
        if fitted.source not in epochs:
            raise InputError(f"{name} needs a signal, and was given spectra.")
        return run_alone(fitted.encode_in_blocks, epochs[fitted.source].values)

    return encode


def new_latents(
    study: StudyFolder,
    recording: mne.io.BaseRaw | Path | str,
    method: str,
    own_steps: Sequence[Callable],
) -> xr.DataArray:
    open_latents(study, method)  # a wrong name should not wait for the cleaning
    path = Path(recording).expanduser() if isinstance(recording, Path | str) else None
    if path and is_spectra(path):
        epochs = spectra_as_new(study, read_new_spectra(study, path), path.name).epochs
        if epochs.attrs["notes"]:
            warnings.warn(f"{epochs.attrs['notes']}.", stacklevel=3)
    else:
        epochs = signal_as_new(study, recording, cleaning_for_new(study, own_steps)).epochs
    z = encoder(study, method)(epochs)["z"]
    if "recording" in epochs:
        z = z.assign_coords(recording=epochs["recording"])
    return z.assign_coords(onset=epochs["onset"], condition=epochs["state"])
