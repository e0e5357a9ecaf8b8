"""Sentences that tell the user about a cohort: why recordings are skipped, and what looks wrong.

The reason for skipping a recording starts with its "cause", as in "missing channels: Fz, Pz".
`data.remedies` has the advice for each. Each function returns a list of sentences, which is
empty if there is nothing to say.
"""

from collections import Counter, defaultdict
from collections.abc import Sequence

from eegdr_lib.data.channels import MIN_CHANNELS, scalp_sites
from eegdr_lib.data.formats.timestamps import WERE_LOST
from eegdr_lib.data.label_values import SEX_COLUMNS
from eegdr_lib.data.labels import abridged
from eegdr_lib.data.recording import Recording
from eegdr_lib.data.remedies import cause_of, remedy_for
from eegdr_lib.data.tasks import CONDITION, class_name, labels_of

COMMON_SHARE = 1 / 6  # of a cohort must be skipped for a cause without a remedy, for a sentence
# Reasons for skipping a recording on purpose, which need no advice.
LEFT_OUT = "not chosen: it has none of the conditions that were asked for"
SECOND_COPY = "another copy"


def _advice(cause: str, remedy: str, skipped: list[Recording], wanted: Sequence[str]) -> str:
    if not remedy:
        return "no setting would keep them"
    if cause == "missing channels":
        site_sets = [scalp_sites(recording.header) for recording in skipped if recording.header]
        common_sites = frozenset.intersection(*site_sets) if site_sets else frozenset()
        available = [name for name in wanted if name in common_sites]
        if len(available) >= MIN_CHANNELS:
            return f"`-p channels {','.join(available)}` keeps them. Or {remedy}"
    return remedy


def common_causes(
    recordings: list[Recording], reasons: Sequence[str | None], wanted: Sequence[str]
) -> list[str]:
    """A sentence for each cause that has a remedy, or that costs a sixth of the cohort."""
    n_intended = 0
    skipped_by_cause = defaultdict(list)
    for recording, reason in zip(recordings, reasons):
        reason = reason or ""
        if reason.startswith((LEFT_OUT, SECOND_COPY)):
            continue
        n_intended += 1
        if reason:
            skipped_by_cause[cause_of(reason), remedy_for(reason)].append(recording)
    return [
        f"{len(skipped)} of {n_intended} recordings are skipped ({cause}): "
        f"{_advice(cause, remedy, skipped, wanted)}."
        for (cause, remedy), skipped in skipped_by_cause.items()
        if remedy or len(skipped) >= COMMON_SHARE * n_intended - 1e-9
    ]


def corrected_readings(recordings: list[Recording]) -> list[str]:
    """A sentence on the files that could not be read at face value, as when samples were lost."""
    listing = []
    for recording in recordings:
        if header := recording.header:
            notes = "; ".join(header.notes)
            if notes and (header.corrections or WERE_LOST in notes):
                listing.append(f"{recording.file} ({notes})")
    if not listing:
        return []
    return [f"{len(listing)} recordings were mended on reading: {abridged(listing)}."]


def conditions_found(recordings: list[Recording]) -> list[str]:
    counts = Counter(
        class_name(label) for recording in recordings for label in labels_of(recording, CONDITION)
    )
    if not counts:
        return []
    listing = abridged((f"{name} ({count})" for name, count in sorted(counts.items())), 12)
    sentence = f"Conditions, with their numbers of recordings: {listing}."
    if len(counts) > 1:
        sentence += " Other tasks use them all; `-p conditions A,B` chooses."
    return [sentence]


def _contradict(in_table: object, in_header: object) -> bool:
    """Values of different types cannot be compared, and ages may differ by rounding."""
    if in_header is None or type(in_table) is not type(in_header):
        return False
    if (
        isinstance(in_table, float)
        and isinstance(in_header, float)
        and abs(in_table - in_header) < 1
    ):
        return False
    return in_table != in_header


def contradictions(recordings: list[Recording]) -> list[str]:
    """Sentences on the files whose header gives another sex or age than the labels table."""
    files_by_field = defaultdict(list)
    for recording in recordings:
        for column in (*SEX_COLUMNS, "age"):
            field = "age" if column == "age" else "sex"
            if _contradict(recording.labels.get(column), getattr(recording.header, field, None)):
                files_by_field[field].append(recording.file)
    return [
        f"The header's {field} contradicts the table in {len(files)} recordings; the table wins: "
        f"{abridged(files)}."
        for field, files in files_by_field.items()
    ]
