"""Turns a tidy table into HTML, with names for people in place of code names.

The table itself is not changed, and every cell is escaped. A column is known by its heading: the
values of one called `method` are methods, and so on. The user's labels are shown as they are.
"""

import html
import re
from collections.abc import Callable, Collection

import pandas as pd

from eegdr_lib.data.label_columns import users_columns
from eegdr_lib.plots.names import (
    contrast_title,
    method_title,
    nuisance_title,
    quantity_titles,
    readout_title,
)
from eegdr_lib.results.leaderboard import metric_title

_BRIEF_CELL = 22  # characters; a shorter cell is not wrapped
_PHRASE_CELL = 45  # characters; a shorter cell may be wrapped into a narrow column
_ESTIMATE = re.compile(r"([-+]?\d[^()]*) (\([-+]?\d[^()]*\))")  # such as "14 ms (8 to 21)"
_HEADINGS = {
    "best_method": "best method's score",
    "ci_high": "95% interval, high end",
    "ci_low": "95% interval, low end",
    "effect_adjusted": "effect, measurement adjusted for",
    "latent_size": "latents",
    "method_a": "first method",
    "method_b": "second method",
    "more_subjects": "more people needed",
    "p_adjusted": "p, measurement adjusted for",
    "p_corrected": "corrected p",
    "p_holm": "corrected p",
    "p_value": "p",
    "readout": "read-out",
    "score_drop": "drop in score",
}
_TITLE_OF_VALUE: dict[str, Callable[[str], str]] = {
    "method": method_title,
    "baseline": method_title,
    "method_a": method_title,
    "method_b": method_title,
    "metric": metric_title,
    "nuisance": nuisance_title,
    "readout": readout_title,
}
_WITH_CODE_NAME = ("method", "quantity")  # the other columns show it under the pointer


def _cell_text(value: object, digits: int) -> str:
    if pd.isna(value):
        return ""
    if isinstance(value, float):
        no_decimals = abs(value) >= 1000 or (value.is_integer() and abs(value) > 1)
        return f"{value:,.0f}" if no_decimals else f"{value:.{digits}g}"
    return str(value)


def _titles(kind: object, texts: list[str], tasks: list[str]) -> list[str]:
    """Names for people, if `kind` is the heading of a column of code names."""
    if kind == "quantity":
        return quantity_titles(texts)
    if kind == "contrast":
        return [contrast_title(task, text) for task, text in zip(tasks, texts)]
    if kind in _TITLE_OF_VALUE:
        return [_TITLE_OF_VALUE[str(kind)](text) for text in texts]
    return texts


def _cell_html(text: str, title: str, shows_code_name: bool) -> str:
    content = html.escape(title)
    if estimate := _ESTIMATE.fullmatch(content):  # it may wrap before its interval, and only there
        return f"<td class=estimate>{estimate[1]} <span>{estimate[2]}</span></td>"
    has_code_name = title != text and shows_code_name
    attributes = " class=phrase" if len(title) < _PHRASE_CELL else ""
    if len(title) < _BRIEF_CELL and not has_code_name:
        attributes = " class=brief"
    if has_code_name:
        content += f' <span class="eegdr-code">{html.escape(text)}</span>'
    elif title != text:
        attributes += f' title="{html.escape(text)}"'
    return f"<td{attributes}>{content}</td>"


def table_html(
    table: pd.DataFrame, digits: int = 3, max_rows: int = 40, labels: Collection[str] = ()
) -> str:
    """The first rows, with `digits` significant digits. The index is shown if it has a name.

    `labels` are columns of the user's, besides those that a table from `study.table` tells of.
    """
    shown = table.head(max_rows)
    if any(shown.index.names):
        shown = shown.reset_index()
    labels = {*labels, *users_columns(table)}
    names = [str(name) for name in shown.columns]
    tasks = [""] * len(shown)
    if "task" in names and "task" not in labels:
        tasks = [str(task) for task in shown.iloc[:, names.index("task")]]

    # The headings of a pivoted table are themselves methods, quantities or metrics.
    n_index = len(names) - table.shape[1]
    pivoted = _titles(table.columns.name, names[n_index:], [""] * table.shape[1])
    headings, columns = [], []
    for position, (name, heading) in enumerate(zip(names, names[:n_index] + pivoted)):
        is_label = name in labels
        headings.append(name if is_label else _HEADINGS.get(name, heading))
        texts = [_cell_text(value, digits) for value in shown.iloc[:, position]]
        titles = texts if is_label else _titles(name, texts, tasks)
        shows_code_name = name in _WITH_CODE_NAME and "code name" not in names
        columns.append([_cell_html(*cell, shows_code_name) for cell in zip(texts, titles)])

    head = "".join(f"<th>{html.escape(heading)}</th>" for heading in headings)
    rows = "".join(f"<tr>{''.join(cells)}</tr>" for cells in zip(*columns))
    markup = f"<table><thead><tr>{head}</tr></thead><tbody>{rows}</tbody></table>"
    more = f"<p>And {len(table) - max_rows} more rows.</p>" if len(table) > max_rows else ""
    return f'<div class="eegdr-table">{markup}</div>{more}'
