"""The computed parts of the book's pages that are not notebooks, as HTML.

The first page has the summary, which gives the answer on one screen and folds the details away
below it, and then every difference between groups. Two more pages, of recordings and of methods,
are written by `report`. They show what the chapters published, and compute no result. `render`
puts them in the book.
"""

from base64 import b64encode
from collections.abc import Callable, Sequence
from functools import partial
from io import BytesIO

import matplotlib.pyplot as plt
import pandas as pd
from matplotlib.figure import Figure

from eegdr_lib import plots
from eegdr_lib.building.left_out import left_out_sentences
from eegdr_lib.building.report import methods_section, recordings_section
from eegdr_lib.page import first_page, verdict_wording
from eegdr_lib.page.finding_wording import findings_report
from eegdr_lib.page.score_sources import source_paragraphs
from eegdr_lib.page.table_markup import table_html
from eegdr_lib.page.wording import cohort_sentence, message_html, sentence
from eegdr_lib.plots.names import method_title, readout_title
from eegdr_lib.plots.style import use_style
from eegdr_lib.results.group_tables import method_of_groups
from eegdr_lib.results.interpretation import main_task
from eegdr_lib.results.leaderboard import MARGIN, leaderboard_table
from eegdr_lib.store.datasets import store_attributes
from eegdr_lib.study import Study
from eegdr_lib.study.published import published

_IMAGE_DPI = 160
_CSS_PIXELS_PER_INCH = 96


def figure_html(draw: Callable[[], Figure], description: str) -> str:
    """The figure that `draw` makes in the book's style, as an embedded PNG."""
    image = BytesIO()
    with plt.rc_context():
        use_style()
        figure = draw()
        figure.savefig(image, format="png", dpi=_IMAGE_DPI, metadata={"Software": None})
    width = round(_CSS_PIXELS_PER_INCH * figure.get_figwidth())
    plt.close(figure)
    source = f"data:image/png;base64,{b64encode(image.getvalue()).decode()}"
    return (
        f'<div class="eegdr-figure"><img alt="{description}" width="{width}" src="{source}"></div>'
    )


def warning_box(text: str) -> str:
    return f'<div class="eegdr-warning">{message_html(text)}</div>'


def _rows(study: Study, name: str) -> pd.DataFrame:
    """A published table; empty if there is none."""
    table = published(study, name)
    return pd.DataFrame() if table is None else table


def _panel(heading: str, parts: Sequence[str], css_class: str = "") -> str:
    return f'<div class="eegdr-panel {css_class}"><h2>{heading}</h2>{"".join(parts)}</div>'


def _bullets(items: Sequence[str]) -> str:
    return f"<ul>{''.join(f'<li>{item}</li>' for item in items)}</ul>"


def _caption(text: str) -> str:
    return f'<div class="eegdr-caption">{text}</div>'


def _folded(title: str, parts: Sequence[str]) -> str:
    return f"<details><summary>{title}</summary>{''.join(parts)}</details>"


def _leaderboard_html(study: Study, scores: pd.DataFrame) -> str:
    readout = scores["readout"].iloc[0]
    caption = (
        "Held-out scores per recording with the {readout} read-out, and 95% intervals. "
        "The top row was picked after the fact, so its score is a little too good."
    )
    if study.settings.profile == "quick":
        caption += " The quick profile trains networks briefly, which understates them."
    if "p_value" not in scores:
        caption += (
            " **Intervals that an earlier version stored are too narrow: run the study again.**"
        )
    table = leaderboard_table(scores, "recording", readout)
    return sentence(caption, readout=readout_title(readout)) + table_html(table)


def _what_differs(study: Study) -> list[str]:
    """The findings in words, and beside them the spectra."""
    effects, spectra = _rows(study, "groups"), _rows(study, "group_spectra")
    if len(effects):
        shown_task = spectra["task"].iloc[0] if len(spectra) else ""
        in_words = _bullets(first_page.clearest_findings(effects, shown_task))
    elif study.tasks:
        in_words = sentence("Nothing is compared yet: run the chapter `groups`.")
    else:
        in_words = sentence("Nothing is compared, as no label of this cohort is a task.")
    if effects.empty and spectra.empty:
        return [in_words]
    estimator = _caption(first_page.estimator_sentence(effects, method_of_groups(study)))
    if spectra.empty:  # the chapter is that of an earlier release
        return [in_words, estimator]
    description = "Each group's mean spectrum, with the model's fit"
    figure = figure_html(partial(plots.group_fits, spectra), description)
    return [f'<div class="eegdr-columns"><div>{in_words}</div><div>{figure}{estimator}</div></div>']


def _model_against_pca(study: Study, scores: pd.DataFrame, verdicts: pd.DataFrame) -> list[str]:
    if scores.empty:
        return [
            sentence("There are no scores: no task, or no results chapter was run on these data.")
        ]
    if verdicts.empty:
        template = "A verdict needs a brain model and PCA in one results chapter."
        return [sentence(template + " Every method's scores are below.")]
    draw = partial(plots.model_against_pca, verdicts, control=first_page.control_title(study))
    template = (
        "A task is a label to predict in people who were held out; 1 is a perfect score. An "
        "interval wholly in the grey band would show the two methods equal to within {margin}."
    )
    return [
        verdict_wording.verdict_sentences(verdicts),
        figure_html(draw, "Each task's scores, and their difference with its 95% interval"),
        _caption(sentence(template, margin=MARGIN)),
    ]


def _source_sentences(study: Study) -> list[str]:
    """Where each task's score comes from, with the main task first."""
    sources = _rows(study, "sources")
    if sources.empty:
        return []
    main = main_task(study)
    tasks = sorted(study.tasks.values(), key=lambda task: task != main)
    names = [task.name for task in tasks]
    return source_paragraphs(sources, names[:1]) + source_paragraphs(sources, names[1:])


def _doubts(study: Study, verdicts: pd.DataFrame) -> list[str]:
    """The gravest first. Those about the data and about confounds are set as warnings."""
    confounds, effects = _rows(study, "confounds"), _rows(study, "groups")
    flags = first_page.confound_doubts(verdicts, confounds)
    warnings = first_page.doubts_about_data(study) + flags
    others = _source_sentences(study)[:1]
    if len(verdicts):
        others += first_page.score_doubts(verdicts, first_page.control_title(study))
    if len(effects):
        others += first_page.finding_doubts(effects)
    if not flags and (len(verdicts) or len(confounds)):
        others.append(sentence("No confound is flagged, which does not rule one out."))
    others.append(sentence("This is a research tool, not a medical device."))
    return [*(f'<div class="eegdr-warning">{text}</div>' for text in warnings), _bullets(others)]


def _details(study: Study, scores: pd.DataFrame, verdicts: pd.DataFrame) -> list[str]:
    left_out = left_out_sentences(study, lambda name: f"“{method_title(name)}” ({name})")
    data = [cohort_sentence(study), *(sentence("{text}", text=text) for text in left_out)]
    parts = [_folded("The data, and what was left out" if left_out else "The data", data)]
    if len(verdicts):
        numbers = [
            verdict_wording.compared_pair_sentence(verdicts),
            verdict_wording.verdict_numbers(verdicts, first_page.control_title(study)),
            *_source_sentences(study)[1:],
        ]
        parts.append(_folded("The brain model against PCA, in numbers", numbers))
    if len(scores):
        parts.append(_folded("Every method", [_leaderboard_html(study, scores)]))
    return parts


def _summary_section(study: Study) -> list[str]:
    scores, verdicts = _rows(study, "scores"), _rows(study, "verdicts")
    if len(verdicts):
        verdicts = verdicts.drop_duplicates("task")  # the averaged spectrum comes first
    panels = [
        _panel("Who was studied", [first_page.who_was_studied(study)], "eegdr-wide"),
        _panel("What differs in these brains", _what_differs(study), "eegdr-wide"),
        _panel(
            "Does the model predict as well as PCA?", _model_against_pca(study, scores, verdicts)
        ),
        _panel("What could make it wrong", _doubts(study, verdicts)),
    ]
    return [
        f'<div class="eegdr-answer">{"".join(panels)}</div>',
        *_details(study, scores, verdicts),
    ]


def _differences_section(study: Study) -> list[str]:
    effects = _rows(study, "groups")
    return (
        [_folded("Every difference between groups", [findings_report(effects)])]
        if len(effects)
        else []
    )


def _section_html(
    study: Study, section: Callable[[Study], list[str]], warnings: Sequence[str] = ()
) -> str:
    parts = [warning_box(text) for text in warnings]
    if store_attributes(study.path / "epochs.zarr"):
        parts += section(study)
    else:
        parts.append(sentence("No cohort has been preprocessed in this study."))
    return f'<div class="eegdr tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>\n'


def summary_html(study: Study) -> str:
    return _section_html(study, _summary_section)


def computed_pages(study: Study, warnings: Sequence[str] = ()) -> dict[str, str]:
    """By name, the HTML that pages of the book include. Each page shows the `warnings` once."""
    return {
        "summary": _section_html(study, _summary_section, warnings),
        # This follows the summary on the first page, so the warnings are there already.
        "differences": _section_html(study, _differences_section),
        "recordings": _section_html(study, recordings_section, warnings),
        "methods": _section_html(study, methods_section, warnings),
    }
