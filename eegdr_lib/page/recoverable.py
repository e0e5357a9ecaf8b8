"""The sentences and tables of the chapter `identifiability`: which parameters may be believed.

A fit is a model with a way to estimate it, by its name in identifiability.csv, such as "ctm_map".
"""

import pandas as pd

from eegdr_lib.page.display import say, show_table
from eegdr_lib.plots.recovery_figures import fit_title, parameter_of_fit

_TRADE_OFFS_SHOWN = 3
_EVIDENCE = {
    "recovery_best_fit": "recovery, best fit",
    "recovery_posterior_mean": "recovery, posterior mean",
    "coverage": "coverage",
    "interval_width": "width",
    "on_bound": "on a bound",
    "icc": "reliability (ICC)",
}
_VERDICTS = {"yes": "in one epoch", "in groups": "between groups only", "no": "no"}


def show_trade_offs(correlations: pd.DataFrame) -> None:
    """Show the pairs of a brain parameter and a measurement term whose errors go together most.

    Parameters
    ----------
    correlations : DataFrame (parameter, term)
    """
    strongest = correlations.stack().sort_values(key=abs, ascending=False)[:_TRADE_OFFS_SHOWN]
    rows = [
        (parameter_of_fit("ctm", parameter), parameter_of_fit("ctm", term), f"{value:+.2f}")
        for (parameter, term), value in strongest.items()
    ]
    show_table(pd.DataFrame(rows, columns=["brain", "measurement", "correlation of the errors"]))


def show_interpretable(table: pd.DataFrame, fit: str) -> None:
    """Show one fit's evidence for each parameter, and then what every fit lets one interpret.

    Parameters
    ----------
    table : DataFrame
        The rows of identifiability.csv, indexed by `model` and `parameter`.
    fit : str
    """
    evidence = table.loc[fit].filter(_EVIDENCE).dropna(axis=1, how="all")
    evidence = evidence.map("{:z.2f}".format, na_action="ignore").rename(columns=_EVIDENCE)
    evidence.insert(0, "interpretable", table.loc[fit, "interpret"].map(_VERDICTS))
    say("This is the evidence for **{title}**.", title=fit_title(fit))
    show_table(evidence.rename(index=lambda name: parameter_of_fit(fit, name)))

    say("Each fit lets us interpret these. The evidence is in `results/identifiability.csv`.")
    for name, verdicts in table["interpret"].groupby("model", sort=False):
        lists = []
        for verdict in ("yes", "in groups"):
            parameters = verdicts[verdicts == verdict].index.get_level_values("parameter")
            titles = [parameter_of_fit(name, parameter) for parameter in parameters]
            lists.append(f"{_VERDICTS[verdict].capitalize()}: {', '.join(titles) or 'none'}.")
        say(
            "**{title}** ({name}). {lists}", title=fit_title(name), name=name, lists=" ".join(lists)
        )
