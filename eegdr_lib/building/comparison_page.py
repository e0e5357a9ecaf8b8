"""The computed part of a comparison's first page, as HTML.

It shows what the chapters published, and computes no result. `render` puts it in the book.
"""

from collections.abc import Sequence
from functools import partial

from eegdr_lib import plots
from eegdr_lib.building.summary import figure_html, warning_box
from eegdr_lib.page.across_studies import headlines, without_refused
from eegdr_lib.page.ground_summary import given_up_html, sites_html
from eegdr_lib.page.wording import sentence
from eegdr_lib.store.datasets import store_attributes
from eegdr_lib.study import Study
from eegdr_lib.study.published import published
from eegdr_lib.study.sites import site_records


def _figures(study: Study) -> list[str]:
    """The first is shown, and the others open on a click."""
    figures = {
        "replication": (plots.replication_forest, "Each difference, in each study and pooled"),
        "transfer": (plots.transfer_scores, "Scores when trained here and tested there"),
        "pooled": (plots.pooled_forest, "The brain model against PCA"),
    }
    parts: list[str] = []
    for name, (draw, title) in figures.items():
        table = published(study, name)
        if name == "transfer" and table is not None and len(table):
            table = without_refused(table)
        if table is not None and len(table):
            image = figure_html(partial(draw, table), title)
            opening = "<details>" if parts else "<details open>"
            parts.append(f"{opening}<summary>{title}</summary>{image}</details>")
    return parts


def _sections(study: Study) -> list[str]:
    parts = []
    if simulated := [site["name"] for site in site_records(study) if site["simulated"]]:
        text = f"Simulated data: {', '.join(simulated)}. What rests on them is not about patients."
        parts.append(warning_box(text))
    answers = headlines(study) or [sentence("The chapters that compare them have not run yet.")]
    contents = {
        "Who was compared": sites_html(study),
        "What holds": "".join(answers),
        "What was given up": f'<div class="eegdr-doubts">{given_up_html(study)}</div>',
    }
    panels = [
        f'<div class="eegdr-panel eegdr-wide"><h2>{heading}</h2>{content}</div>'
        for heading, content in contents.items()
    ]
    panels.append(f'<div class="eegdr-panel eegdr-wide">{"".join(_figures(study))}</div>')
    return [*parts, f'<div class="eegdr-answer">{"".join(panels)}</div>']


def comparison_pages(study: Study, warnings: Sequence[str] = ()) -> dict[str, str]:
    """By name, the HTML that the first page includes."""
    parts = [warning_box(text) for text in warnings]
    if store_attributes(study.path / "epochs.zarr"):
        parts += _sections(study)
    else:
        parts.append(sentence("The studies have not been put on their common ground yet."))
    html = f'<div class="eegdr tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>\n'
    return {"comparison": html}
