"""Match a file's channel labels to electrodes of the 10-20 system and its extensions.

A label such as "EEG T3-REF" names an electrode and, often, its reference. This module parses
labels, gives the electrodes' standard positions, chooses the channels that a cohort shares, and
locates them in each file. A "site" is an electrode's standard place on the scalp.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import mne
import numpy as np

from eegdr_lib.core.errors import InputError, require_choice
from eegdr_lib.core.parsing import parse_list
from eegdr_lib.core.spectra import CHANNELS, SFREQ
from eegdr_lib.data.recording import MAX_SFREQ, MIN_EPOCH_SECONDS, MIN_SFREQ, Header, Unusable
from eegdr_lib.data.remedies import with_remedy

HEAD_CENTRE = (0.0, 0.01, 0.04)  # m
MIN_CHANNELS = 4
MAX_INTERPOLATED_SHARE = 0.25
COMPLETE_SHARE = 2 / 3  # of a cohort must have all the channels that are chosen for it
_MAX_AUXILIARY_CHANNELS = 4  # for the eyes, and as many for the heart
_MIN_AUXILIARY_SFREQ = 50  # Hz
_MODERN_NAMES = {"T3": "T7", "T4": "T8", "T5": "P7", "T6": "P8"}
_SCALP = re.compile(r"(FP|AF|FC|FT|CP|TP|PO|F|C|T|P|O|I)(Z|\d{1,2})")
_EYE = re.compile(r"EOG|^(ROC|LOC|PG[12])\b")
_HEART = re.compile(r"E[CK]G")
_EARS = {"A1", "A2", "M1", "M2", "TP9", "TP10", "LE", "EAR", "EARS", "EARLOBES", "MASTOID",
         "MASTOIDS"}  # fmt: skip
_AVERAGE_WORDS = {"AVERAGE", "AVG", "AV", "CAR"}
# With one of these, as in "between Cz and Pz", the electrode that is named is not the reference.
_NEARBY_WORDS = {"BETWEEN", "NEAR", "ANTERIOR", "POSTERIOR", "CMS"}


class Shared(tuple):
    """Marks the default channels, which are cut down to those that a cohort shares."""


SHARED = Shared(CHANNELS)


@cache
def _montage() -> mne.channels.DigMontage:
    renamed = "colin27_1005" in mne.channels.get_builtin_montages()  # in MNE 1.13
    return mne.channels.make_standard_montage("colin27_1005" if renamed else "standard_1005")


def mne_info(channels: Sequence[str], others: Sequence[str] = ()) -> mne.Info:
    """An MNE Info at 128 Hz, with the standard positions of the EEG `channels`.

    `others` lists the types of further channels, such as "eog".
    """
    other_names = [f"{kind.upper()} {number}" for number, kind in enumerate(others, 1)]
    types = ["eeg"] * len(channels) + list(others)
    info = mne.create_info([*channels, *other_names], SFREQ, types)
    return info.set_montage(_montage(), verbose="error")


@cache
def directions(channels: tuple[str, ...]) -> np.ndarray:
    """Unit vectors (channel, 3) from the head's centre: x right, y front, z up."""
    positions = np.array([channel["loc"][:3] for channel in mne_info(channels)["chs"]])
    centred = positions - HEAD_CENTRE
    return centred / np.linalg.norm(centred, axis=1, keepdims=True)


def interpolation_matrix(channels: Sequence[str], bad: Sequence[str]) -> np.ndarray:
    """A (channel, channel) matrix that replaces the `bad` channels by spherical splines."""
    raw = mne.io.RawArray(np.eye(len(channels)), mne_info(channels), verbose="error")
    raw.info["bads"] = list(bad)
    return raw.interpolate_bads(origin=HEAD_CENTRE, verbose="error").get_data()


@cache
def from_the_others(channels: tuple[str, ...]) -> np.ndarray:
    """A (channel, channel) matrix that predicts each channel from all the others."""
    rows = [interpolation_matrix(channels, [name])[index] for index, name in enumerate(channels)]
    return np.array(rows)


def split_label(label: str) -> tuple[str, str]:
    """(electrode, reference) in capitals: "EEG T3-REF" gives ("T7", "REF")."""
    text = re.sub(r"^(EEG|POL|RAW)[\s._:-]*", "", label.strip().upper())
    words = re.split(r"[\s.:_()/'\"\[\]-]+", text)
    names = [_MODERN_NAMES.get(word, word) for word in words if word]
    electrode = names[0] if names else ""
    reference = names[1] if len(names) > 1 else ""
    return electrode, reference


def standard_name(label: str) -> str | None:
    """The usual spelling of the electrode that `label` names, if it has a standard position."""
    return _spellings().get(split_label(label)[0])


def placed_channels(names: Sequence[str]) -> list[str]:
    """Those that have a standard position under this very name."""
    return [str(name) for name in names if standard_name(name) == name]


@cache
def _spellings() -> dict[str, str]:
    return {name.upper(): name for name in _montage().ch_names}


def _without_ground(text: str) -> str:
    """Drop the part of a reference's description that names the ground electrode."""
    text = re.sub(r"(?i)\w+ (as )?(the )?ground\W*$", "", text)  # "Cz, AFz as ground"
    return re.split(r"(?i)\b(?:ground|gnd|drl)\b", text)[0]  # "Cz, ground at AFz"


def parse_reference(text: str) -> str:
    """The reference that free text describes: a scalp electrode, "ears", "average", or ""."""
    capitals = _without_ground(text).upper()
    words = {_MODERN_NAMES.get(word, word) for word in re.findall(r"[A-Z]+\d*", capitals)}
    sites = {word for word in words if word in _spellings()}
    if "VERTEX" in words:
        sites.add("CZ")
    if words & _AVERAGE_WORDS and not words & _EARS:
        return "average"
    if len(sites) == 1 and not words & _NEARBY_WORDS:
        site = sites.pop()
        if site in _EARS:
            return "ears"
        return _spellings()[site] if _SCALP.fullmatch(site) else ""
    return "ears" if words & _EARS else ""


def _count_references(labels: Sequence[str]) -> Counter[str]:
    """How many of the scalp channels name each reference in their label."""
    pairs = map(split_label, labels)
    return Counter(reference for electrode, reference in pairs if _SCALP.fullmatch(electrode))


def reference_in_names(names: Sequence[str]) -> str:
    """As `parse_reference`, from names such as "Fp1-Cz"."""
    counts = _count_references(names)
    common = [name for name, count in counts.items() if count > counts.total() / 4]
    return parse_reference(" ".join(common))


def parse_channels(value: object) -> tuple[str, ...]:
    """The `channels` setting as standard names; the 19 canonical channels if it is empty."""
    labels = [str(label) for label in parse_list(value)]
    if not labels:
        return CHANNELS
    names = [standard_name(label) or label for label in labels]
    for name in names:
        if name not in CHANNELS and not standard_name(name):
            require_choice("channel", name, CHANNELS)
    if len(set(names)) != len(names) or len(names) < MIN_CHANNELS:
        raise InputError(f"channels needs {MIN_CHANNELS} or more different electrodes: {labels}.")
    return tuple(names)


def channels_or_shared(value: object) -> tuple[str, ...]:
    """As `parse_channels`, but an empty setting leaves the choice to the cohort."""
    if isinstance(value, Shared) or not parse_list(value):
        return SHARED
    return parse_channels(value)


@dataclass(frozen=True)
class ChannelMatch:
    """Where the wanted channels are in a file, as indices of its channels."""

    eeg: dict[str, int]  # by standard name, without the channels that the file lacks
    eye: list[int]
    heart: list[int]
    repeated: list[str]  # electrodes that the file has more than once; the first is used


def too_many_to_interpolate(n_bad: int, n_channels: int) -> bool:
    return n_bad > MAX_INTERPOLATED_SHARE * n_channels


def _locate_electrodes(header: Header) -> dict[str, list[int]]:
    """Each standard electrode's indices in the file. Bipolar channels are left out."""
    references = _count_references(header.names)
    scalp_references = {name for name in references if _SCALP.fullmatch(name)} - _EARS
    # One shared scalp electrode is a reference; several make chains of differences.
    bipolar_partners = set()
    if len(scalp_references) > 1:
        bipolar_partners = scalp_references - {header.reference.upper()}
    indices = defaultdict(list)
    for index, label in enumerate(header.names):
        name = standard_name(label)
        _, reference = split_label(label)
        if name and reference not in bipolar_partners:
            indices[name].append(index)
    return dict(indices)


def scalp_sites(header: Header) -> frozenset[str]:
    """The scalp electrodes that a recording can supply, its reference among them."""
    sites = {name for name in _locate_electrodes(header) if _SCALP.fullmatch(name.upper())}
    if sites and header.reference in CHANNELS:
        sites.add(header.reference)
    return frozenset(sites)


def _substitute_sites(chosen: list[str], common_sites: list[str]) -> list[str]:
    """Sites to stand in for those of the 19 channels that were not `chosen`: the closest ones."""
    gaps = directions(tuple(name for name in CHANNELS if name not in chosen))

    def closeness_to_a_gap(site: str) -> float:
        return np.max(gaps @ directions((site,))[0])

    candidates = sorted(site for site in common_sites if site not in CHANNELS)
    candidates.sort(key=closeness_to_a_gap, reverse=True)
    return sorted(candidates[: len(gaps)])


def shared_channels(cohort: list[frozenset[str]], interpolate: bool) -> tuple[str, ...]:
    """As many of the 19 channels as two thirds of the recordings have in common.

    `cohort` holds `scalp_sites` each recording. If under three quarters of the 19 are left, as with
    a headset, other sites that the recordings share are added.
    """
    cohort = [sites for sites in cohort if len(sites) >= MIN_CHANNELS]
    counts = Counter(name for sites in cohort for name in sites)
    recordings_needed = COMPLETE_SHARE * len(cohort)

    def count_complete(names: Sequence[str]) -> int:
        may_lack = MAX_INTERPOLATED_SHARE * len(names) if interpolate else 0
        return sum(len(set(names) - sites) <= may_lack for sites in cohort)

    chosen = list(CHANNELS)
    while count_complete(chosen) < recordings_needed:
        rarest = min(chosen, key=lambda name: counts[name])
        chosen.remove(rarest)
    if too_many_to_interpolate(len(CHANNELS) - len(chosen), len(CHANNELS)):
        common_sites = [name for name, count in counts.items() if count >= recordings_needed]
        chosen += _substitute_sites(chosen, common_sites)
    if len(chosen) < MIN_CHANNELS:  # the devices have too little in common
        commonest_device, _ = Counter(cohort).most_common(1)[0]
        return shared_channels([commonest_device], interpolate=False)
    return tuple(chosen)


def _electrode_problems(
    header: Header, indices: dict[str, list[int]], wanted: Sequence[str], interpolate: bool
) -> list[str]:
    """Why the electrodes at `indices` cannot supply the wanted channels, if they cannot."""
    n_present = len(indices.keys() & set(wanted))
    missing = [name for name in wanted if name not in indices and name != header.reference]
    n_standard = sum(bool(standard_name(label)) for label in header.names)
    n_bipolar = n_standard - sum(map(len, indices.values()))
    problems = []
    if n_bipolar > n_present and n_present < len(missing):
        problems.append("bipolar montage: its channels are differences between scalp electrodes")
        mentioned = {name for label in header.names for name in split_label(label)}
        missing = [name for name in missing if name.upper() not in mentioned]
    # `caps.name_sites` puts a "#" before each numbered channel that it gives no site.
    numbers = [name[1:] for name in header.names if name.startswith("#")]
    if numbers and n_present < MIN_CHANNELS:
        listing = f"{numbers[0]} to {numbers[-1]}"
        problems.append(f"numbered channels: it is not known where {listing} lie on the head")
    elif missing and (not interpolate or too_many_to_interpolate(len(missing), len(wanted))):
        problems.append(f"missing channels: {', '.join(missing)}")
    return problems


def _sampling_problems(rates: list[float], duration: float, epoch_seconds: float) -> list[str]:
    problems = []
    if rates and (min(rates) < MIN_SFREQ - 1e-6 or max(rates) > MAX_SFREQ):
        rate = max(rates) if max(rates) > MAX_SFREQ else min(rates)
        problems.append(f"sampling rate of {rate:g} Hz; it must be {MIN_SFREQ:g} to {MAX_SFREQ:g}")
    if duration + 1e-6 < MIN_EPOCH_SECONDS:
        problems.append(f"too short for any epoch: {duration:.3g} s, under {MIN_EPOCH_SECONDS:g} s")
    elif duration + 1e-6 < epoch_seconds:
        problems.append(f"too short: {duration:.4g} s, less than one {epoch_seconds:g} s epoch")
    return problems


def type_by_name(label: str) -> str:
    """What a channel is taken for: "EOG", "ECG", "EEG" for a scalp electrode, or else ""."""
    electrode, _ = split_label(label)
    for kind, pattern in (("EOG", _EYE), ("ECG", _HEART)):
        if pattern.search(label.upper()) or pattern.search(electrode):
            return kind
    return "EEG" if standard_name(label) and _SCALP.fullmatch(electrode) else ""


def _auxiliary_channels(header: Header, pattern: re.Pattern[str]) -> list[int]:
    """The indices of the first few channels whose label matches and whose rate is usable."""
    indices = []
    for index, label in enumerate(header.names):
        electrode, _ = split_label(label)
        matches = pattern.search(label.upper()) or pattern.search(electrode)
        if matches and _MIN_AUXILIARY_SFREQ <= header.rates[index] <= MAX_SFREQ:
            indices.append(index)
    return indices[:_MAX_AUXILIARY_CHANNELS]


def match_channels(
    header: Header,
    wanted: Sequence[str],
    interpolate: bool,
    epoch_seconds: float = MIN_EPOCH_SECONDS,
) -> ChannelMatch:
    """Locate the wanted channels, or raise Unusable with every problem that the header shows."""
    indices = _locate_electrodes(header)
    eeg = {name: indices[name][0] for name in wanted if name in indices}
    rates = [header.rates[index] for index in eeg.values()]
    problems = _electrode_problems(header, indices, wanted, interpolate)
    problems += _sampling_problems(rates, header.duration, epoch_seconds)
    if problems:
        raise Unusable(with_remedy("; ".join(problems)))
    return ChannelMatch(
        eeg=eeg,
        eye=_auxiliary_channels(header, _EYE),
        heart=_auxiliary_channels(header, _HEART),
        repeated=[name for name in eeg if len(indices[name]) > 1],
    )
