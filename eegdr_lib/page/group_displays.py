"""Arranges and shows the tables and figures of the chapter `groups`. It computes no result."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from eegdr_lib import plots
from eegdr_lib.data.tasks import Task
from eegdr_lib.evaluation.effects import LEVEL
from eegdr_lib.page.display import say, show_table, warn
from eegdr_lib.page.finding_wording import FEATURE_HEADINGS
from eegdr_lib.plots.names import contrast_title, quantity_title, with_code_name
from eegdr_lib.results.interpretation import distinct_tasks
from eegdr_lib.study.dictionary import data_dictionary

if TYPE_CHECKING:
    from statsmodels.regression.linear_model import RegressionResults

_MAX_CONTRASTS_DRAWN = 6
_MAX_CONTRASTS_MAPPED = 3


def show_quantities(table: pd.DataFrame, quantities: Sequence[str], interpret: pd.Series) -> None:
    """Show each quantity's median, unit and meaning, and whether it may be interpreted.

    Parameters
    ----------
    table : DataFrame
        From `study.table`.
    quantities : list of str
    interpret : Series
        From `results.interpretable`.
    """
    shown = data_dictionary(table).set_index("column").loc[list(quantities)]
    shown.insert(0, "median", table[list(quantities)].median())
    shown.insert(0, "interpret", interpret)
    show_table(shown.rename_axis("quantity"))


def show_effects(effects: pd.DataFrame) -> None:
    """Show a figure of each task's effects, or say why there is none.

    Parameters
    ----------
    effects : DataFrame
        The rows of groups.csv.
    """
    if effects.empty:
        say("This study has no task, so there is nothing to compare.")
    for task, twins in distinct_tasks(effects).items():
        rows = effects[effects["task"] == task].dropna(subset="p_value")
        if rows.empty:
            say("**{task}**: no effect can be estimated.", task=task)
            continue
        template = "**{task}** (and {twins}, with the same results)" if twins else "**{task}**"
        say(template, task=task, twins=", ".join(twins))
        contrasts = rows["contrast"].unique()[:_MAX_CONTRASTS_DRAWN]
        plots.effects(effects[(effects["task"] == task) & effects["contrast"].isin(contrasts)])
        plt.show()


def show_effect_check(effect: pd.Series, regression: "RegressionResults") -> None:
    """Show an effect from statsmodels beside the library's, with a warning if they differ.

    Parameters
    ----------
    effect : Series
        A row of groups.csv.
    regression : statsmodels results
        With a predictor called `label`.
    """
    coefficient = regression.params["label"]
    rows = {
        "statsmodels": [coefficient, *regression.conf_int().loc["label"]],
        "eegdr": list(effect[["effect", "ci_low", "ci_high"]]),
    }
    unit = data_dictionary([effect["quantity"]])["unit"].item()
    say(
        "The effect on **{quantity}**, {contrast}" + (", in {unit}:" if unit else ":"),
        quantity=with_code_name(quantity_title(effect["quantity"]), effect["quantity"]),
        contrast=contrast_title(effect["task"], effect["contrast"]),
        unit=unit,
    )
    table = pd.DataFrame.from_dict(rows, orient="index", columns=["effect", "ci_low", "ci_high"])
    show_table(table.rename_axis("computed by"))
    interval_width = effect["ci_high"] - effect["ci_low"]
    if abs(coefficient - effect["effect"]) <= 1e-6 * interval_width:
        say("The two effects agree.")
    elif effect["model"] == "clustered":
        say(
            "The two effects need not be equal here. Some people have several values of the label, "
            "and the library gives more weight to the comparisons within those people."
        )
    else:
        warn("**The two effects differ**, though they should be equal. Was a cell above changed?")


def show_spectral_changes(table: pd.DataFrame, per_unit: pd.DataFrame) -> None:
    """Show what one standard deviation more of each quantity does to the model's spectrum.

    Parameters
    ----------
    table : DataFrame
        From `study.table`.
    per_unit : DataFrame
        From `results.in_the_spectrum`.
    """
    deviations = table[per_unit.index].std()
    changes = per_unit.mul(deviations, axis=0).round(2) + 0.0  # adding 0 turns -0 into 0
    changes.insert(0, "raised by", deviations)
    changes = changes.dropna(axis=1, how="all").rename(columns=FEATURE_HEADINGS)
    show_table(changes.rename_axis("quantity"))


def show_effect_maps(
    maps: Mapping[str, Mapping[str, tuple[np.ndarray, np.ndarray]]],
    task: Task | None,
    channels: Sequence[str],
) -> None:
    """Show the scalp maps of a task's first contrasts. All its maps share the level of 0.05.

    Parameters
    ----------
    maps : {contrast: {quantity: (effect, p)}}
        As `evaluation.channel_effects` gives them, with a value for every channel.
    task : Task or None
    channels : list of str
    """
    if task is None or not maps:
        say("There is no effect to map.")
        return
    level = LEVEL / sum(map(len, maps.values()))
    for contrast in list(maps)[:_MAX_CONTRASTS_MAPPED]:
        title = contrast_title(task.name, contrast)
        say("**{title}**, in each quantity's unit.", title=title)
        effects, significant = {}, {}
        for quantity, (effect, p_values) in maps[contrast].items():
            name = with_code_name(quantity_title(quantity), quantity)
            effects[name], significant[name] = effect, p_values < level
        plots.effect_maps(effects, significant, channels)
        plt.show()
