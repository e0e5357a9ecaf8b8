"""Shows computed sentences, tables and sliders in a notebook.

A chapter calls `begin` first, and then `say`, `warn` and the `show_` functions. The HTML of
sentences and tables comes from the modules beside it; this one hands it to IPython.
"""

import sys
from collections.abc import Collection
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from IPython import InteractiveShell, get_ipython
from IPython.display import HTML, display

from eegdr_lib.core.context import run_context
from eegdr_lib.core.parsing import parse_list, parse_switch
from eegdr_lib.core.spectra import FREQS
from eegdr_lib.models.brain_model import BrainModel
from eegdr_lib.page.finding_wording import findings_report
from eegdr_lib.page.papermill_words import read_injected_words
from eegdr_lib.page.table_markup import table_html
from eegdr_lib.page.verdict_wording import (
    compared_pair_sentence,
    flag_sentences,
    sample_size_sentence,
    verdict_numbers,
    verdict_sentences,
)
from eegdr_lib.page.wording import cohort_sentence, confounds_html, sentence
from eegdr_lib.plots.names import readout_title
from eegdr_lib.plots.style import use_style
from eegdr_lib.results.leaderboard import leaderboard_table, with_interval
from eegdr_lib.store.devices import DEVICES, use_device, use_study
from eegdr_lib.study import Study
from eegdr_lib.study.preprocessing import sources_warning

__all__ = ["parse_list", "parse_switch", "with_interval"]  # chapters import these from here


def _show(content: str, css_class: str = "") -> None:
    # The last two classes keep MathJax from reading a user's "$" as mathematics.
    display(HTML(f'<div class="eegdr {css_class} tex2jax_ignore mathjax_ignore">{content}</div>'))


def say(template: str, **values: object) -> None:
    """Show a computed sentence.

    Parameters
    ----------
    template : str
        Markdown with {fields}.
    **values
        For the fields. They are escaped, so they stay text.
    """
    _show(sentence(template, **values))


def warn(template: str, **values: object) -> None:
    """Show a computed sentence as a warning.

    Parameters
    ----------
    template : str
        Markdown with {fields}.
    **values
        For the fields. They are escaped, so they stay text.
    """
    _show(sentence(template, **values), "eegdr-warning")


def show_table(
    table: pd.DataFrame, digits: int = 3, max_rows: int = 40, labels: Collection[str] = ()
) -> None:
    """Show a table, with its index if that is named, and with names for people.

    Code names get their titles in the columns `method`, `baseline`, `method_a`, `method_b`,
    `quantity`, `metric`, `nuisance` and `contrast`, and so do headings such as `ci_low`.

    Parameters
    ----------
    table : DataFrame
    digits : int
        Significant ones.
    max_rows : int
    labels : list of str
        Columns that hold your own labels, and so are shown as they are, whatever they are called.
    """
    _show(table_html(table, digits, max_rows, labels))


def show_cohort(study: Study) -> None:
    """Show the banner that says which data, folds and profile a page is built from.

    Parameters
    ----------
    study : Study
    """
    css_class = "eegdr-warning" if study.epochs.attrs["simulated"] else "eegdr-note"
    _show(cohort_sentence(study), css_class)


def show_scores(study: Study, scores: pd.DataFrame, level: str) -> None:
    """Show a table of methods by tasks for each read-out, and say what is missing from them.

    Parameters
    ----------
    study : Study
    scores : DataFrame
        From `results.score_methods`.
    level : {"epoch", "recording"}
    """
    for readout in scores["readout"].unique():
        say("Per {level}, with the **{name}** read-out:", level=level, name=readout_title(readout))
        show_table(leaderboard_table(scores, level, readout))
    for name in study.settings.readouts:
        scored = scores.loc[scores["readout"] == name, "method"]
        if absent := set(scores["method"]) - set(scored):
            template = "Your read-out **{name}** has not seen today's {absent}. Add it again."
            warn(template, name=name, absent=", ".join(sorted(absent)))


def show_confounds(confounds: pd.DataFrame) -> None:
    """Show a warning for each task that has a flagged nuisance.

    Parameters
    ----------
    confounds : DataFrame
        From `results.screen_confounds`.
    """
    if text := confounds_html(confounds):
        _show(text)


def show_verdicts(verdicts: pd.DataFrame) -> None:
    """Show the verdicts, each said once, and a table of every task's scores.

    Parameters
    ----------
    verdicts : DataFrame
        From `results.verdict_table`.
    """
    if verdicts.empty:
        return
    _show(verdict_sentences(verdicts))
    _show(compared_pair_sentence(verdicts) + verdict_numbers(verdicts))
    _show(sample_size_sentence(verdicts))
    for flag in flag_sentences(verdicts):
        _show(flag, "eegdr-warning")


def show_findings(effects: pd.DataFrame) -> None:
    """Say, for each task, what differs and what speaks against it, and list every finding.

    Parameters
    ----------
    effects : DataFrame
        The rows of groups.csv.
    """
    if len(effects):
        _show(findings_report(effects))


def show_sliders(model: BrainModel | str, theta: np.ndarray, freqs: np.ndarray = FREQS) -> None:
    """Show a spectrum that sliders move, in the browser alone.

    Parameters
    ----------
    model : BrainModel or "hopf"
        A built-in one, since its equations must also be at hand in JavaScript.
    theta : ndarray, shape (n_params,)
        Where the sliders start.
    freqs : ndarray
        A brain model is drawn from the first of these to the last, in Hz.
    """
    from eegdr_lib.plots.sliders import sliders_html

    _show(sliders_html(model, theta, (freqs[0], freqs[-1])), "eegdr-sliders")


def _show_figures_once(shell: InteractiveShell) -> None:
    """Stop a figure from appearing twice: as the cell's value, and again when the cell ends."""

    def echo(value: object) -> None:
        figure_number = getattr(value, "number", 0)
        is_open_figure = isinstance(value, plt.Figure) and plt.fignum_exists(figure_number)
        if not is_open_figure:
            shell.displayhook(value)

    shell.run_line_magic("matplotlib", "inline")  # whatever MPLBACKEND says
    plt.uninstall_repl_displayhook()  # it would draw each figure once more, for no window
    # Figures are laid out already, and cropping one would draw it twice.
    shell.run_line_magic("config", "InlineBackend.print_figure_kwargs = {'bbox_inches': None}")
    shell.display_trap.hook = sys.displayhook = echo  # for later cells, and for this one


def _show_data_source(data: str, profile: str) -> None:
    """The banner of a chapter that does not use the study's cohort."""
    if data:
        text = sentence(
            "Data: **{name}**. Profile: **{profile}**.", name=Path(str(data)).name, profile=profile
        )
        _show(text, "eegdr-note")
    else:
        warn("**Simulated data.** Profile: **{profile}**.", profile=profile)


def begin(study: str | Path | Study, banner: bool = True, data: str | None = None) -> Study:
    """Open a chapter's study, and set the style of its figures.

    If the chapter has a parameter `device`, all its steps compute there.

    Parameters
    ----------
    study : path or Study
    banner : bool
        Whether to say which data the page is built from.
    data : str or None
        For a chapter with data of its own: their path, or "" if it simulates them.
    """
    opened = Study(study)
    use_study(opened.path)
    if shell := get_ipython():
        _show_figures_once(shell)
        read_injected_words(shell)
        # Read from the notebook, so that `papermill -p device cpu` works in any chapter, also in
        # one that has no such parameter or is the user's own.
        device = shell.user_ns.get("device")
        names_a_device = isinstance(device, str) and device in DEVICES
        use_device(device if names_a_device else "auto")
    use_style()
    if data is not None:
        _show_data_source(data, opened.settings.profile)
    elif banner:
        show_cohort(opened)
        # `eegdr run` locks the study and renews its epochs itself, so it needs no warning.
        if not run_context().locked_study:
            warning = sources_warning(opened)
            if warning:
                warn("{text}", text=warning)
    return opened
