"""Computed sentences and tables for a chapter. Values are escaped: users' text stays text."""

import html
import re
import string
from typing import Any

import pandas as pd
from IPython import get_ipython
from IPython.display import HTML, display
from markdown_it import MarkdownIt

from eegdr_lib.plots.style import use_style
from eegdr_lib.study import Study


def escape(text: object) -> str:
    return html.escape(str(text))


class _Escaping(string.Formatter):
    def format_field(self, value: Any, format_spec: str) -> str:
        # Character references are text to Markdown and to HTML alike.
        return re.sub(r"[^\w ]|_", lambda match: f"&#{ord(match[0])};", format(value, format_spec))


def sentence(template: str, **values: Any) -> str:
    """HTML from a Markdown template with {fields}."""
    return MarkdownIt("commonmark", {"html": False}).render(_Escaping().format(template, **values))


def _show(content: str, kind: str = "") -> None:
    display(HTML(f'<div class="eegdr {kind} tex2jax_ignore mathjax_ignore">{content}</div>'))


def say(template: str, **values: Any) -> None:
    _show(sentence(template, **values))


def warn(template: str, **values: Any) -> None:
    _show(sentence(template, **values), "eegdr-warning")


def table_html(table: pd.DataFrame, digits: int = 3, max_rows: int = 40) -> str:
    def cell(value: Any) -> str:
        if pd.isna(value):
            return ""
        if isinstance(value, float):
            whole = abs(value) >= 1000 or (value.is_integer() and abs(value) > 1)
            return f"{value:,.0f}" if whole else f"{value:.{digits}g}"
        return str(value)

    def data(value: Any) -> str:
        text = cell(value)
        return f"<td{' class=brief' * (len(text) < 22)}>{escape(text)}</td>"

    shown = table.head(max_rows)
    shown = shown.reset_index() if any(shown.index.names) else shown
    heading = "".join(f"<th>{escape(name)}</th>" for name in shown.columns)
    rows = "".join(f"<tr>{''.join(map(data, row))}</tr>" for row in shown.itertuples(index=False))
    markup = f"<table><thead><tr>{heading}</tr></thead><tbody>{rows}</tbody></table>"
    more = f"<p>And {len(table) - max_rows} more rows.</p>" if len(table) > max_rows else ""
    return f'<div class="eegdr-table">{markup}</div>{more}'


def show_table(table: pd.DataFrame, digits: int = 3, max_rows: int = 40) -> None:
    _show(table_html(table, digits, max_rows))


def cohort_sentence(study: Study) -> str:
    labels, folds, about = study.labels, len(study.held_out), study.epochs.attrs
    return sentence(
        ("**Simulated data.** " if about["simulated"] else "Data: **{name}**. ")
        + "{epochs:,} epochs from {recordings:,} recordings of {subjects:,} subjects; {folds}. "
        "Profile: **{profile}**.",
        name=about["data_name"],
        epochs=len(labels),
        recordings=labels["recording"].nunique(),
        subjects=labels["subject"].nunique(),
        folds=f"{folds} folds of subjects" if folds > 1 else "the cohort's own split",
        profile=study.settings.profile,
    )


def show_cohort(study: Study) -> None:
    _show(
        cohort_sentence(study), "eegdr-warning" if study.epochs.attrs["simulated"] else "eegdr-note"
    )


def show_source(study: Study, data: str, name: str) -> None:
    """The banner of a chapter that takes its own `data`, and simulates without."""
    template = "Data: **{name}**. " if data else "**Simulated data.** "
    text = sentence(template + "Profile: **{profile}**.", name=name, profile=study.settings.profile)
    _show(text, "eegdr-note" if data else "eegdr-warning")


def begin(study: Any, banner: bool = True) -> Study:
    """Open the study and set the style. The banner says which data the page is built from."""
    opened = Study(study)
    if shell := get_ipython():  # whatever MPLBACKEND says, figures must reach the page
        shell.run_line_magic("matplotlib", "inline")
    use_style()
    if banner:
        show_cohort(opened)
    return opened
