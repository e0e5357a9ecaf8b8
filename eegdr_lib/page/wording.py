"""Makes computed sentences, as strings of HTML, and those that describe a cohort.

Sentences are Markdown templates with {fields}. Every value is escaped, because labels and file
names come from the user and must not be read as markup. Notebooks show the HTML through `display`,
and `building` puts it on the book's other pages.
"""

import re
import string
from collections.abc import Iterator

import pandas as pd
from markdown_it import MarkdownIt

from eegdr_lib.page.table_markup import table_html as table_html  # pages take it from here
from eegdr_lib.plots.names import nuisance_title
from eegdr_lib.study import Study

CONFOUNDED = (
    "**Scores for {task} may reflect the recording, not the brain.** These predict it alone: "
    "{names}. The strongest scores {value:.2f}, where the best method scores {best_method:.2f}."
)


class _Escaping(string.Formatter):
    def format_field(self, value: object, format_spec: str) -> str:
        # Character references are text to Markdown and to HTML alike.
        return re.sub(r"[^\w ]|_", lambda match: f"&#{ord(match[0])};", format(value, format_spec))


def sentence(template: str, **values: object) -> str:
    """HTML from a Markdown template with {fields}."""
    return MarkdownIt("commonmark", {"html": False}).render(_Escaping().format(template, **values))


def in_words(items: list[str], conjunction: str) -> str:
    """Such as "a, b and c". Empty items are passed over."""
    *first, last = filter(None, items)
    return f"{', '.join(first)} {conjunction} {last}" if first else last


def some_in_words(items: list[str], limit: int = 5, conjunction: str = "and") -> str:
    """Such as "a, b and c"; or "a, b and 7 more", if there are more than `limit`."""
    if len(items) > limit:
        items = [*items[: limit - 1], f"{len(items) - limit + 1} more"]
    return in_words(items, conjunction)


def message_html(text: str) -> str:
    """A message for the terminal as a paragraph, with what it has in backticks as code."""
    return re.sub(r"`([^`<>]+)`", r"<code>\1</code>", sentence("{text}", text=text))


def _describe_folds(study: Study) -> str:
    folds = f"{len(study.held_out)} folds of subjects"
    if study.splitter:
        return f"{folds} by your {study.splitter}"
    if len(study.held_out) == 1:
        folds = "the cohort's own split"
    if study.settings.folds:
        folds += " (your splitter was set for other subjects: set it again)"
    return folds


def cohort_sentence(study: Study) -> str:
    labels = study.labels
    attributes = study.epochs.attrs
    source = "**Simulated data.** " if attributes["simulated"] else "Data: **{name}**. "
    size = "{epochs:,} spectra, which the chapters call epochs,"
    if study.has_signals:
        size = "{epochs:,} epochs of {seconds:g} s"
    size += " from {recordings:,} recordings of {subjects:,} subjects; "
    return sentence(
        source + size + "{low:.4g} to {high:.4g} Hz; {folds}. Profile: **{profile}**.",
        seconds=study.epoch_seconds,
        low=study.freqs[0],
        high=study.freqs[-1],
        name=attributes["data_name"],
        epochs=len(labels),
        recordings=labels["recording"].nunique(),
        subjects=labels["subject"].nunique(),
        folds=_describe_folds(study),
        profile=study.settings.profile,
    )


def flagged_tasks(confounds: pd.DataFrame) -> Iterator[dict]:
    """The fields of `CONFOUNDED`, for each task that has a flagged nuisance."""
    flagged = confounds[confounds["flagged"].astype(bool)]
    for task, rows in flagged.groupby("task", sort=False):
        names = ", ".join(map(nuisance_title, rows["nuisance"]))
        yield {"task": task, "names": names, **rows[["value", "best_method"]].max()}


def confounds_html(confounds: pd.DataFrame) -> str:
    texts = [sentence(CONFOUNDED, **values) for values in flagged_tasks(confounds)]
    return "".join(f'<div class="eegdr-warning">{text}</div>' for text in texts)
