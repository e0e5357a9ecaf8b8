"""The sites of a comparison with their labels, tasks and channels matched by name.

This reads no signal and no spectrum, so the command does it first, to refuse wrong input before
anything is written. `results.make_common_ground` then takes the spectra.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from eegdr_lib.core.errors import InputError, require_choice
from eegdr_lib.core.parsing import parse_band, parse_list, parse_switch
from eegdr_lib.data.channels import MIN_CHANNELS
from eegdr_lib.data.common_band import WIDEST_BAND, common_grid
from eegdr_lib.data.label_values import fold
from eegdr_lib.data.labels import abridged, task_name
from eegdr_lib.data.same_names import Matched, as_classes, holds_numbers, label_names, match_names
from eegdr_lib.data.spectra_grouping import channel_name
from eegdr_lib.data.tables import column_name
from eegdr_lib.data.tasks import (
    CONDITION,
    MAX_CLASSES,
    MIN_FOR_REGRESSION,
    MIN_PER_CLASS,
    SESSION,
    Task,
    supported_task,
)
from eegdr_lib.methods.registry import METHODS
from eegdr_lib.study.compared_studies import RESERVED_NAMES, ComparedStudy, compared_studies
from eegdr_lib.study.settings import Settings

MEAN_CHANNEL = "mean"  # as the setting `channels`: each site's mean over all of its own
CLASSES_SUFFIX = "_classes"  # for a label that holds numbers at other sites
ONLY_WITHIN = (
    "A group of one site is never set against a group of another, since then site and label "
    "coincide."
)


@dataclass(frozen=True)
class MatchedSite:
    name: str
    study: ComparedStudy
    labels: pd.DataFrame  # its index is that of the rows in `study.labels`
    channels: list[str]  # all of the study's
    tasks: dict[str, Task]

    @property
    def covariates(self) -> list[str]:
        present = [name for name in ("age", "sex") if name in self.labels]
        return [name for name in present if _stated(self.labels[name]).nunique() > 1]


@dataclass(frozen=True)
class Matching:
    sites: list[MatchedSite]
    channels: list[str]  # those that are compared
    reference: list[str]  # signals are referenced to the average of these; if none, they stay
    band: tuple[float, float] | None  # the user's
    names: Matched

    @property
    def takes_mean(self) -> bool:
        return self.channels == [MEAN_CHANNEL]

    def channels_of(self, site: MatchedSite) -> list[str]:
        """Those whose spectra are read."""
        return site.channels if self.takes_mean else self.channels

    def reference_of(self, site: MatchedSite) -> list[str]:
        return self.reference if site.study.epoch_seconds else []


def _stated(column: pd.Series) -> pd.Series:
    return column[column.notna() & (column != "")]


def _without_blank_labels(labels: pd.DataFrame) -> pd.DataFrame:
    return labels.drop(columns=[name for name in labels if _stated(labels[name]).empty])


def _label_called(name: str) -> str:
    return task_name(column_name(name))


def _split_by_label(study: ComparedStudy, by: str) -> dict[str, pd.DataFrame]:
    """The labels of each site. A recording without a value is at none."""
    labels = _without_blank_labels(study.labels)
    if reason := study.skipped_labels.get(by):
        raise InputError(
            f"--by {by}: the study {study.name} did not keep that label ({reason}). In its labels, "
            f"join a site of under {MIN_PER_CLASS} people with another, or leave its cells empty. "
            "Then run its chapter preprocessing again."
        )
    require_choice("label for --by", by, labels.columns.drop(["recording", "subject"]))
    values = as_classes(labels[by])
    names = sorted(set(values) - {""})
    if not 2 <= len(names) <= MAX_CLASSES:
        raise InputError(
            f"--by {by} needs 2 to {MAX_CLASSES} sites, and that label has {len(names)} values."
        )
    if by not in (CONDITION, SESSION):
        labels = labels.drop(columns=by)
    return {
        f"{by} {name}" if name in RESERVED_NAMES else name: labels[values == name] for name in names
    }


def _keep_kinds_apart(tables: dict[str, pd.DataFrame]) -> None:
    """In place: a label cannot be numbers at one site and classes at another."""
    for label in {name for table in tables.values() for name in table}:
        with_label = [table for table in tables.values() if label in table]
        if len({holds_numbers(table[label]) for table in with_label}) == 1:
            continue
        for table in with_label:
            if label in (CONDITION, SESSION):
                table[label] = as_classes(table[label])
            elif not holds_numbers(table[label]):
                table[label + CLASSES_SUFFIX] = table.pop(label)


def _in_conditions(tables: dict[str, pd.DataFrame], conditions: object) -> dict[str, pd.DataFrame]:
    """A site that names no condition keeps all its rows."""
    wanted = [fold(str(name)) for name in parse_list(conditions)]
    if wanted in ([], ["none"]):
        return tables
    marked = {
        site: as_classes(table[CONDITION]).map(fold)
        for site, table in tables.items()
        if CONDITION in table
    }
    known = sorted({name for names in marked.values() for name in names} - {""})
    for name in wanted:
        require_choice("condition", name, known)
    chosen = dict(tables)
    for site, names in marked.items():
        chosen[site] = tables[site][names.isin(wanted)]
        if chosen[site].empty:
            raise InputError(
                f"{site} has none of the conditions {', '.join(wanted)}, but only "
                f"{abridged(sorted(set(names) - {''}))}. Add one, or match it with `-p same`."
            )
    return chosen


def _task_of_label(labels: pd.DataFrame, name: str) -> Task | None:
    """With the classes that enough people have."""
    if name not in labels:
        return None
    if holds_numbers(labels[name]):
        return supported_task(labels, Task(name))
    task = supported_task(labels, Task(name, tuple(sorted(set(_stated(labels[name]))))))
    return task if task and len(task.classes) <= MAX_CLASSES else None


def _wanted_tasks(
    settings: Settings,
    studies: dict[str, ComparedStudy],
    tables: dict[str, pd.DataFrame],
    names: Matched,
) -> list[str]:
    """Those of --tasks, or else every task of any study; under their matched names."""
    labels = list(dict.fromkeys(name for table in tables.values() for name in label_names(table)))
    wanted = []
    for site, study in studies.items():
        of_study = [name for name, _ in study.epochs.attrs["tasks"]]
        for name in map(_label_called, settings.tasks) if settings.tasks else of_study:
            matched = names.label_names[site].get(name, name)
            wanted += [label for label in (matched, matched + CLASSES_SUFFIX) if label in labels]
    for name in map(_label_called, settings.tasks):
        renamed = {renames.get(name, name) for renames in names.label_names.values()}
        is_skipped = any(name in study.skipped_labels for study in studies.values())
        if renamed.isdisjoint(labels) and not is_skipped:
            require_choice("task", name, labels)
        if not any(_task_of_label(table, new) for table in tables.values() for new in renamed):
            raise InputError(
                f"No study or site supports the task {name!r} by itself. That takes two classes "
                f"of {MIN_PER_CLASS} people each, or a number for {MIN_FOR_REGRESSION} people. "
                f"{ONLY_WITHIN}"
            )
    return list(dict.fromkeys(wanted))


def channels_in_common(sites: Sequence[MatchedSite]) -> list[str]:
    """In the first site's order."""
    first_channels = sites[0].channels if sites else []
    return [name for name in first_channels if all(name in site.channels for site in sites)]


def _compared_channels(sites: list[MatchedSite], setting: object) -> list[str]:
    named = [channel_name(str(name)) for name in parse_list(setting)]
    if [fold(name) for name in named] == [MEAN_CHANNEL]:
        return [MEAN_CHANNEL]
    shared = channels_in_common(sites)
    if not shared:
        listing = "; ".join(f"{site.name} has {abridged(site.channels, 8)}" for site in sites)
        raise InputError(
            f"The studies share no channel: {listing}. If two names mean one electrode, say so, as "
            "in `-p same channel=Cz`. `-p channels mean` compares each study's mean over its own "
            "channels, though spectra differ over the scalp."
        )
    if not named or [fold(name) for name in named] == ["none"]:
        return shared
    spellings = {fold(name): name for name in shared}
    chosen = [spellings.get(fold(name), name) for name in named]
    for name in chosen:
        require_choice("shared channel", name, shared)
    return list(dict.fromkeys(chosen))


def _reference_channels(sites: list[MatchedSite]) -> list[str]:
    """The shared ones. If a study of spectra leaves few of those, the ones that signals share."""
    shared = channels_in_common(sites)
    with_signals = [site for site in sites if site.study.epoch_seconds]
    if len(shared) < MIN_CHANNELS:
        shared = channels_in_common(with_signals)
    return shared if with_signals and len(shared) > 1 else []


def match_sites(
    settings: Settings,
    same: object = None,
    band: object = None,
    channels: object = None,
    conditions: object = None,
    rereference: object = True,
) -> Matching:
    """The parameters are those of `results.make_common_ground`."""
    studies = {study.name: study for study in compared_studies(settings)}
    labels = {name: study.labels for name, study in studies.items()}
    if settings.by:
        (study,) = studies.values()
        labels = _split_by_label(study, _label_called(settings.by))
        studies = dict.fromkeys(labels, study)
    names = match_names(
        same,
        {site: _without_blank_labels(table) for site, table in labels.items()},
        {site: study.epochs["channel"].values.tolist() for site, study in studies.items()},
    )
    _keep_kinds_apart(names.labels)
    tables = _in_conditions(names.labels, conditions)
    wanted = _wanted_tasks(settings, studies, tables, names)
    sites = []
    for name, table in tables.items():
        tasks = {label: task for label in wanted if (task := _task_of_label(table, label))}
        sites.append(MatchedSite(name, studies[name], table, names.channels[name], tasks))

    compared = _compared_channels(sites, channels)
    if len(compared) == 1 and {METHODS[name].needs for name in settings.methods} == {"channels"}:
        raise InputError(
            f"No method remains: {', '.join(settings.methods)} would need several channels, and "
            "the comparison has one. Name others in --methods."
        )
    given_band = parse_band(band)
    grids = {site.name: site.study.epochs["freq"].values for site in sites}
    common_grid(grids, given_band or WIDEST_BAND, is_given=bool(given_band))
    is_referenced = parse_switch("rereference", rereference) and compared != [MEAN_CHANNEL]
    reference = _reference_channels(sites) if is_referenced else []
    return Matching(sites, compared, reference, given_band, names)
