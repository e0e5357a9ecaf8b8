"""The setting `same`, which says what goes by different names in the sites of a comparison.

Each rule is OLD=NEW, for two labels, two classes of one label, or two channels. OLD may start with
a site and a label, as in `oslo:group:1=control`, to hold only there. `subject=subject` says that
equal subject ids are the same person, and `oslo:subject=bergen:subject` says so of two sites.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import pandas as pd

from eegdr_lib.core.errors import InputError, require_choice
from eegdr_lib.core.parsing import parse, parse_list
from eegdr_lib.data.label_values import fold
from eegdr_lib.data.spectra_grouping import channel_name
from eegdr_lib.data.tables import column_name
from eegdr_lib.data.tasks import CONDITION, MAX_CLASSES, class_name

NamesBySite = Mapping[str, Sequence[str]]
Renames = dict[str, dict[str, str]]  # for each site, the new name of each old one
_IDENTIFIERS = ("recording", "subject", "split")


class _Rule(NamedTuple):
    text: str
    site: str  # "" for every site
    label: str  # "" for every label
    old: str
    new: str


@dataclass(frozen=True)
class Matched:
    labels: dict[str, pd.DataFrame]  # by site, under the matched names
    channels: dict[str, list[str]]
    label_names: Renames
    sharing_ids: list[list[str]]  # in each of these lists of sites, an id is one person
    rules: list[str]


def holds_numbers(column: pd.Series) -> bool:
    return pd.api.types.is_numeric_dtype(column)


def as_classes(column: pd.Series) -> pd.Series:
    return column.map(class_name, na_action="ignore").astype(object).fillna("")


def label_names(labels: pd.DataFrame) -> list[str]:
    return [name for name in labels if name not in _IDENTIFIERS]


def _split_prefix(text: str, names: Iterable[str]) -> tuple[str, str]:
    """Which of `names` the text starts with before a colon, or ""; and the rest."""
    prefix, colon, rest = text.partition(":")
    name = next((name for name in names if colon and fold(name) == fold(prefix)), "")
    return (name, rest.strip()) if name else ("", text.strip())


def _read_rules(same: object, sites: Sequence[str], labels: Sequence[str]) -> list[_Rule]:
    parsed = parse(same)
    if isinstance(parsed, Mapping):
        parsed = [f"{old}={new}" for old, new in parsed.items()]
    rules = []
    for text in map(str, parse_list(parsed)):
        if text.lower() == "none":
            continue
        old, _, new = text.partition("=")
        if not (old.strip() and new.strip()) or "=" in new:
            raise InputError(f"same must look like AD=alzheimer,CN=control, got {text!r}.")
        site, old = _split_prefix(old, sites)
        label, old = _split_prefix(old, labels)
        rules.append(_Rule(text, site, label, old, new.strip()))
    return rules


def _refuse_chains(rules: list[_Rule]) -> None:
    """All rules apply at once, so a=b,b=c would leave a and b apart."""
    everywhere = [rule for rule in rules if not rule.site and fold(rule.old) != fold(rule.new)]
    for first in everywhere:
        for second in everywhere:
            if (first.label, fold(first.new)) == (second.label, fold(second.old)):
                raise InputError(
                    f"same has {first.text} and {second.text}. Give each name its final one."
                )


class _Renaming:
    """Finds what rules rename among one kind of names, and remembers which rules were of use."""

    def __init__(self) -> None:
        self.used: set[_Rule] = set()
        self.known: list[str] = []

    def __call__(
        self,
        rules: list[_Rule],
        old_names: NamesBySite,
        new_names: NamesBySite,
        spelling: Callable[[str], str],
    ) -> Renames:
        targets = {fold(name): name for names in new_names.values() for name in names}
        self.known += targets.values()
        renames: Renames = {site: {} for site in old_names}
        for site, names in old_names.items():
            spellings = {fold(name): name for name in names}
            for rule in rules:
                old = spellings.get(fold(spelling(rule.old)))
                new = targets.get(fold(spelling(rule.new)))
                if old and new and rule.site in ("", site):
                    self.used.add(rule)
                    if renames[site].setdefault(old, new) != new:
                        raise InputError(f"same gives {old!r} two names. Give it one.")
        return renames

    def require_used(self, rule: _Rule) -> None:
        if rule in self.used:
            return
        for name in (rule.old, rule.new):
            if fold(name) not in map(fold, self.known):
                require_choice("name in same", name, dict.fromkeys(self.known))
        where = f" in {rule.site}" if rule.site else ""
        raise InputError(
            f"In same, {rule.text} names neither two labels, two channels nor two classes of one "
            f"label{where}. If they are classes of labels with different names, match the labels "
            "too, as in diagnosis=group."
        )


def _renamed(names: Sequence[str], renames: dict[str, str], site: str) -> list[str]:
    for old, new in renames.items():
        others = [renames.get(name, name) for name in names if name != old]
        if new in others:
            raise InputError(
                f"same makes {old!r} and {new!r} one, but {site} has both. To rename it in one "
                f"study only, write STUDY:{old}={new}."
            )
    return [renames.get(name, name) for name in names]


def _match_classes(
    label: str, tables: dict[str, pd.DataFrame], rules: list[_Rule], renaming: _Renaming
) -> None:
    """In place. A column of a few numbers may be codes, so it can get another site's classes."""
    columns = {site: table[label] for site, table in tables.items() if label in table}
    values = {
        site: sorted(set(as_classes(column)) - {""})
        for site, column in columns.items()
        if not holds_numbers(column) or column.nunique() <= MAX_CLASSES
    }
    classes = {site: names for site, names in values.items() if not holds_numbers(columns[site])}
    for site, renames in renaming(rules, values, classes, str).items():
        if renames:
            tables[site][label] = as_classes(columns[site]).replace(renames)


def _sites_sharing_ids(rule: _Rule, tables: Mapping[str, pd.DataFrame]) -> list[str]:
    other_site, name = _split_prefix(rule.new, tables)
    if fold(name) != "subject" or bool(rule.site) != bool(other_site):
        raise InputError(
            f"In same, write subject=subject, or STUDY:subject=OTHER:subject; got {rule.text}."
        )
    sites = list(dict.fromkeys([rule.site, other_site] if rule.site else tables))
    ids = pd.concat([tables[site]["subject"].drop_duplicates() for site in sites])
    if ids.is_unique:
        raise InputError(f"same has {rule.text}, but {' and '.join(sites)} share no subject id.")
    return sites


def match_names(same: object, labels: Mapping[str, pd.DataFrame], channels: NamesBySite) -> Matched:
    """Each site's labels and channels under the names that they have in the comparison."""
    names = {site: label_names(table) for site, table in labels.items()}
    all_labels = list(dict.fromkeys(name for of_site in names.values() for name in of_site))
    all_rules = _read_rules(same, list(labels), all_labels)
    of_people = [rule for rule in all_rules if fold(rule.old) == "subject"]
    rules = [rule for rule in all_rules if rule not in of_people]
    _refuse_chains(rules)
    renaming = _Renaming()
    of_any_kind = [rule for rule in rules if not rule.label]

    label_renames = renaming(of_any_kind, names, names, column_name)
    tables = {}
    for site, table in labels.items():
        renames = label_renames[site]
        if renames.get(CONDITION, CONDITION) != CONDITION:
            raise InputError(f"In same, write {renames[CONDITION]}={CONDITION}: that name stays.")
        if "gender" in table and "sex" not in [*table, *renames.values()]:
            renames.setdefault("gender", "sex")  # as for the covariates of a single study
        tables[site] = table.set_axis(_renamed(list(table), renames, site), axis=1)

    for label in dict.fromkeys(name for table in tables.values() for name in label_names(table)):
        earlier_names = [
            old for renames in label_renames.values() for old in renames if renames[old] == label
        ]
        of_label = [rule for rule in rules if rule.label in ("", label, *earlier_names)]
        _match_classes(label, tables, of_label, renaming)

    spellings: dict[str, str] = {}  # the first site's, for names that differ only in case
    standard = {
        site: [spellings.setdefault(fold(name), name) for name in map(channel_name, of_site)]
        for site, of_site in channels.items()
    }
    channel_renames = renaming(of_any_kind, standard, standard, channel_name)
    for rule in rules:
        renaming.require_used(rule)
    return Matched(
        labels=tables,
        channels={site: _renamed(standard[site], channel_renames[site], site) for site in standard},
        label_names=label_renames,
        sharing_ids=[_sites_sharing_ids(rule, tables) for rule in of_people],
        rules=[rule.text for rule in all_rules],
    )
