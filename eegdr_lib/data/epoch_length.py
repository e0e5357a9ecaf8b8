"""How long a cohort's epochs are: 10 s, unless the user or its recordings call for another length.

A "stretch" is a part of a recording with no break and no change of state in it. No epoch spans two
stretches, so it is their length that counts, and not that of the file.
"""

import math
from bisect import bisect
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from eegdr_lib.core.errors import require_range
from eegdr_lib.core.parsing import parse
from eegdr_lib.core.spectra import SFREQ
from eegdr_lib.data import conditions
from eegdr_lib.data.channels import MIN_CHANNELS, scalp_sites
from eegdr_lib.data.cohort import Cohort
from eegdr_lib.data.continuous import unbroken_spans
from eegdr_lib.data.readers import Reading, breaks_and_bad_spans
from eegdr_lib.data.recording import (
    EPOCH_SECONDS,
    MAX_EPOCH_SECONDS,
    MIN_EPOCH_SECONDS,
    Event,
    limit_for_cohort,
)
from eegdr_lib.data.remedies import with_remedy

_ROUNDING = 1e-6  # s


def parse_epoch_seconds(value: object) -> float | None:
    """The setting as a length that is a whole number of samples. None stays None."""
    seconds = parse(value.item() if isinstance(value, np.generic) else value)
    if seconds is None or seconds == "none":
        return None
    require_range("epoch_seconds", seconds, MIN_EPOCH_SECONDS, MAX_EPOCH_SECONDS)
    return math.floor(seconds * SFREQ) / SFREQ


def _stretch_lengths(breaks: list[float], start: float, stop: float) -> list[float]:
    """Of the parts between the sorted `breaks`, if they could hold the shortest epoch."""
    holes = [(time, time) for time in breaks[bisect(breaks, start) : bisect(breaks, stop)]]
    return [last - first for first, last in unbroken_spans(start, stop, holes, MIN_EPOCH_SECONDS)]


def _states_to_keep_apart(
    recordings: list[tuple[list[Event], float]], reading: Reading
) -> Sequence[str]:
    """States that are too short for 10 s count only if they cannot be an experiment's trials."""
    if reading.states is not None:
        return reading.states
    markers = [(conditions.markers(events), duration) for events, duration in recordings]
    if states := conditions.find_states(markers, reading.conditions):
        return states
    short_states = conditions.find_states(markers, epoch_seconds=MIN_EPOCH_SECONDS)
    familiar = [name for name in short_states if conditions.is_familiar_state(name)]
    return familiar if len(familiar) > 1 else []


def _spans_that_count(
    timeline: list[conditions.Span], asked: Sequence[str]
) -> list[conditions.Span]:
    """Those of the conditions that are asked for, or else the states if they fill the recording."""
    chosen = [
        span for span in timeline if any(conditions.answers_to(span.state, name) for name in asked)
    ]
    if chosen:
        return chosen
    marked = [span for span in timeline if span.state]
    marked_seconds = sum(span.stop - span.start for span in marked)
    is_mostly_marked = marked_seconds >= conditions.MIN_COVERED_SHARE * timeline[-1].stop
    return marked if is_mostly_marked else timeline


def _seconds_allowed(
    events: list[Event], duration: float, states: Sequence[str], asked: Sequence[str]
) -> int:
    """10 if the recording has such a stretch; else what suits each of its states, or 0."""
    timeline = conditions.spans(events, states, duration, MIN_EPOCH_SECONDS)
    breaks, _ = breaks_and_bad_spans(events)
    lengths_by_state = defaultdict(list)
    for span in _spans_that_count(timeline, asked):
        for length in _stretch_lengths(breaks, span.start, span.stop):
            lengths_by_state[span.state].append(length + _ROUNDING)
    if any(max(lengths) >= EPOCH_SECONDS for lengths in lengths_by_state.values()):
        return int(EPOCH_SECONDS)
    return int(min(map(np.median, lengths_by_state.values()), default=0))


def _length_for_cohort(cohort: Cohort, events: dict[str, list[Event]], reading: Reading) -> float:
    """The default length. If it is not 10 s, a note in the cohort says why."""
    recordings = [
        (events[recording.file], header.duration)
        for recording in cohort.usable
        if (header := recording.header)
        and header.duration >= MIN_EPOCH_SECONDS
        and len(scalp_sites(header)) >= MIN_CHANNELS
    ]
    states = _states_to_keep_apart(recordings, reading)
    allowed = [_seconds_allowed(*recording, states, reading.conditions) for recording in recordings]
    allowed = [seconds for seconds in allowed if seconds]
    length = limit_for_cohort(allowed, EPOCH_SECONDS)
    if length < EPOCH_SECONDS:
        n_short = sum(seconds < EPOCH_SECONDS for seconds in allowed)
        cohort.notes.append(
            f"Epochs last {length:g} s, because {n_short} of {len(allowed)} recordings have no "
            f"unbroken {EPOCH_SECONDS:g} s in one condition. Their spectra are noisier, and the "
            "fits less certain. `-p epoch_seconds` sets the length."
        )
    return length


def settle_epoch_length(
    cohort: Cohort, events: dict[str, list[Event]], reading: Reading, epoch_seconds: object
) -> None:
    """`events` are by file. A recording whose breaks leave no room for an epoch gets a problem."""
    length = parse_epoch_seconds(epoch_seconds) or _length_for_cohort(cohort, events, reading)
    cohort.epoch_seconds = length
    for recording in cohort.usable:
        if recording.header and recording.header.duration >= length:
            breaks, _ = breaks_and_bad_spans(events[recording.file])
            stretches = _stretch_lengths(breaks, 0, recording.header.duration)
            if stretches and max(stretches) + _ROUNDING < length:
                recording.problem = with_remedy(
                    f"too short: {max(stretches):.3g} s between breaks, less than one "
                    f"{length:g} s epoch"
                )
