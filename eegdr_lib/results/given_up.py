"""Sentences on what the sites of a comparison had to give up for their common ground.

They are plain text, in which backticks mark a setting. The epoch store keeps them, and the chapter
`common_ground` and the first page show them.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable
from itertools import combinations

import numpy as np
import pandas as pd

from eegdr_lib.data.common_band import grid_step
from eegdr_lib.data.labels import abridged
from eegdr_lib.data.power_rows import UNNAMED_CHANNEL
from eegdr_lib.data.power_units import ABSOLUTE, RELATIVE, UNSTATED
from eegdr_lib.data.same_names import as_classes
from eegdr_lib.data.tasks import CONDITION, ONE_VALUE, SESSION
from eegdr_lib.study.matched_sites import CLASSES_SUFFIX, ONLY_WITHIN, MatchedSite, Matching

_UNIT_WORDS = {ABSOLUTE: f"in {ABSOLUTE}", RELATIVE: "normalised", UNSTATED: "of unstated unit"}
_UNEQUAL_DURATIONS = 2  # a factor


def _names(sites: Iterable[MatchedSite]) -> str:
    return ", ".join(site.name for site in sites)


def _with_sites(sites: Iterable[MatchedSite], descriptions: Iterable[str]) -> str:
    """Such as "0.25 Hz in oslo, bergen; 1 Hz in turku"."""
    by_description = defaultdict(list)
    for site, description in zip(sites, descriptions):
        by_description[description].append(site)
    return "; ".join(f"{text} in {_names(alike)}" for text, alike in by_description.items())


def needs_relative_power(matching: Matching) -> bool:
    """Whether the sites' units of power may differ."""
    studies = {site.study.name: site.study.power_unit for site in matching.sites}
    return len(studies) > 1 and set(studies.values()) != {ABSOLUTE}


def _channels(matching: Matching) -> list[str]:
    sites, kept = matching.sites, matching.channels
    if matching.takes_mean:
        counts = _with_sites(sites, (str(len(site.channels)) for site in sites))
        return [
            f"Each study has the mean over its own channels ({counts}), so a difference between "
            "studies may be one between places on the scalp."
        ]
    if kept == [UNNAMED_CHANNEL] and len({site.study.name for site in sites}) > 1:
        return ["The one channel has no name, so it may not be the same electrode in each study."]
    lost = {site.name: [name for name in site.channels if name not in kept] for site in sites}
    losing = [site for site in sites if lost[site.name]]
    if not losing:
        return [f"None is lost: all have the same {len(kept)}."]
    listing = _with_sites(losing, (abridged(lost[site.name], 6) for site in losing))
    return [f"{len(kept)} kept ({abridged(kept, 6)}). Left out: {listing}."]


def _reference(matching: Matching) -> list[str]:
    of_signals = [site for site in matching.sites if site.study.epoch_seconds]
    of_spectra = [site for site in matching.sites if not site.study.epoch_seconds]
    sentences = []
    count = len(matching.reference)
    if count and any(len(site.channels) > count for site in of_signals):
        sentences.append(f"Signals are referenced anew, to the average of {count} shared channels.")
    elif not count and len({frozenset(site.channels) for site in of_signals}) > 1:
        sentences.append(
            "Signals keep the average of their study's own channels as their reference, and those "
            "channels differ."
        )
    if of_spectra:
        sentences.append(
            f"Spectra cannot be referenced anew, so {_names(of_spectra)} may differ in the "
            "reference, which changes a spectrum's shape."
        )
    return sentences


def _resolution(matching: Matching, grid: np.ndarray) -> list[str]:
    steps = [f"{grid_step(site.study.epochs['freq'].values):.3g} Hz" for site in matching.sites]
    if len(set(steps)) == 1:
        return []
    listing = _with_sites(matching.sites, steps)
    return [f"Power is averaged to steps of {grid_step(grid):.3g} Hz, from {listing}."]


def _duration(matching: Matching) -> list[str]:
    sites = [site for site in matching.sites if site.study.epoch_seconds]
    lengths = [site.study.epoch_seconds for site in sites]
    counts = [np.median(np.bincount(site.study.row_of_epoch)[site.labels.index]) for site in sites]
    seconds = np.multiply(lengths, counts)
    if not sites or (len(set(lengths)) == 1 and max(seconds) < _UNEQUAL_DURATIONS * min(seconds)):
        return []
    amounts = [f"{total:g} s (epochs of {length:g} s)" for total, length in zip(seconds, lengths)]
    return [
        f"A typical spectrum rests on {_with_sites(sites, amounts)}. One from less signal "
        "is noisier."
    ]


def _unit(matching: Matching) -> list[str]:
    if not needs_relative_power(matching):
        return []
    units = [_UNIT_WORDS[site.study.power_unit] for site in matching.sites]
    return [
        f"Power is {_with_sites(matching.sites, units)}. So each spectrum is divided by its total, "
        "and levels (overall power, muscle, noise floor, specparam's offset) are only relative. "
        "No brain parameter depends on the level."
    ]


def _conditions(matching: Matching) -> list[str]:
    listings = [
        abridged(sorted(set(as_classes(site.labels[CONDITION])) - {""}))
        if CONDITION in site.labels
        else "none named"
        for site in matching.sites
    ]
    if len(set(listings)) == 1:
        return []
    listing = _with_sites(matching.sites, listings)
    return [f"They differ: {listing}. `-p conditions` chooses some."]


def _sites_unable_by_label(sites: list[MatchedSite]) -> dict[str, list[MatchedSite]]:
    """The sites that have a label, but not the people to compare by it.

    The label is a task elsewhere, or it has a single value in each of several studies, as when one
    study has the patients and another the controls.
    """
    studies = {site.study.name: site.study for site in sites}
    constant_labels = Counter(
        name
        for study in studies.values()
        for name, reason in study.skipped_labels.items()
        if reason == ONE_VALUE and name not in (CONDITION, SESSION)
    )
    names = [name for site in sites for name in site.tasks]
    names += [name for name, n_studies in constant_labels.items() if n_studies > 1]
    unable = defaultdict(list)
    for name in dict.fromkeys(names):
        for site in sites:
            has_label = name in site.labels or name in site.study.skipped_labels
            if has_label and name not in site.tasks:
                unable[name].append(site)
    return dict(unable)


def _tasks(matching: Matching) -> list[str]:
    sites_by_task = defaultdict(list)
    sites_by_class = defaultdict(list)
    for site in matching.sites:
        for name, task in site.tasks.items():
            sites_by_task[name].append(site.name)
            for class_ in task.classes:
                sites_by_class[name, class_].append(site.name)
    unable = _sites_unable_by_label(matching.sites)
    lone_tasks, lone_classes = defaultdict(list), defaultdict(list)
    for name, site_names in sites_by_task.items():
        if len(site_names) == 1 and name not in unable:
            lone_tasks[site_names[0]].append(name)
    for (name, class_), site_names in sites_by_class.items():
        if len(site_names) == 1 and len(sites_by_task[name]) > 1:
            lone_classes[f"{name} in {site_names[0]}"].append(class_)

    sentences = []
    if matching.names.rules:
        sentences.append(f"Matched by `same`: {', '.join(matching.names.rules)}.")
    if lone_tasks:
        listing = "; ".join(f"{abridged(names)} in {site}" for site, names in lone_tasks.items())
        sentences.append(f"Tasks without a match: {listing}.")
    if lone_classes:
        listing = "; ".join(f"{abridged(names)} (task {at})" for at, names in lone_classes.items())
        sentences.append(f"Classes without a match: {listing}.")
    if lone_tasks or lone_classes:
        example = list((lone_classes or lone_tasks).values())[-1][-1]
        setting = f'"{example}=NAME"' if " " in example else f"{example}=NAME"
        sentences.append(f"To match one with another study's NAME, write `-p same {setting}`.")
    for name in sites_by_task:
        if (numeric := name.removesuffix(CLASSES_SUFFIX)) != name and numeric in sites_by_task:
            sentences.append(f"{numeric} is called {name} where it holds classes, not numbers.")
    if unable:
        listing = "; ".join(f"{name} in {_names(sites)}" for name, sites in unable.items())
        sentences.append(f"Left out for too few people or values: {listing}. {ONLY_WITHIN}")
    explained = {site.name for sites in unable.values() for site in sites}
    if idle := [site for site in matching.sites if not site.tasks and site.name not in explained]:
        sentences.append(f"No task has enough people in each class in {_names(idle)}.")
    return sentences


def _people(matching: Matching, people: dict[str, pd.Series]) -> list[str]:
    sentences = []
    n_namesakes = 0
    for first, second in combinations(matching.sites, 2):
        if n_shared := len(set(people[first.name]) & set(people[second.name])):
            sentences.append(f"{first.name} and {second.name} have {n_shared} in common.")
        ids = [set(site.labels["subject"]) for site in (first, second)]
        ids_with_people = [
            set(zip(site.labels["subject"], people[site.name])) for site in (first, second)
        ]
        n_namesakes += len(set.intersection(*ids)) - len(set.intersection(*ids_with_people))
    if sentences:
        sentences.append(
            "Such copies, known by an equal signal or spectrum or a shared id, are not tested on "
            "when the other study trains, and count once in pooling."
        )
    if n_namesakes:
        sentences.append(
            "Equal subject ids are taken for different people. If they are the same, write "
            "`-p same subject=subject`."
        )
    return sentences


def _recordings(matching: Matching) -> list[str]:
    studies = {site.study.name: site.study for site in matching.sites}
    n_all = sum(len(study.labels) for study in studies.values())
    n_at_sites = sum(len(table) for table in matching.names.labels.values())
    sentences = []
    if n_all > n_at_sites:
        sentences.append(f"{n_all - n_at_sites} have no value for --by, and are left out.")
    if with_split := [site for site in matching.sites if "split" in site.labels]:
        sentences.append(f"The division into train and eval of {_names(with_split)} is not used.")
    return sentences


def given_up_sentences(
    matching: Matching, grid: np.ndarray, on_band: list[str], people: dict[str, pd.Series]
) -> list[list[str]]:
    """Pairs of a topic and its text. `people` has, for each site, the person of each row."""
    by_topic = {
        "Band": on_band,
        "Channels": _channels(matching),
        "Reference": _reference(matching),
        "Resolution": _resolution(matching, grid),
        "Length": _duration(matching),
        "Unit": _unit(matching),
        "Conditions": _conditions(matching),
        "Labels": _tasks(matching),
        "People": _people(matching, people),
        "Recordings": _recordings(matching),
    }
    return [[topic, " ".join(sentences)] for topic, sentences in by_topic.items() if sentences]
