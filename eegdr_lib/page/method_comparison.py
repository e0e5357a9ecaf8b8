"""The sentences and tables of the chapters that compare methods: `baselines` and the results.

Each function takes tables from `eegdr_lib.results`, picks what a reader needs, and shows it.
"""

from collections.abc import Mapping, Sequence

import pandas as pd
import xarray as xr

from eegdr_lib.evaluation.effects import LEVEL
from eegdr_lib.methods.registry import CONTROLS
from eegdr_lib.page.display import say, show_table, warn
from eegdr_lib.page.wording import in_words
from eegdr_lib.plots.baseline_figures import rebuilt_spectra
from eegdr_lib.plots.benchmark import quality_dots, similarity_matrices
from eegdr_lib.plots.fits import training_curves
from eegdr_lib.plots.names import method_title, readout_title
from eegdr_lib.results.leaderboard import headline_rows
from eegdr_lib.study import Study
from eegdr_lib.study.readouts import Readout

# The metrics of quality.csv that the chapters draw only on request, a figure for each list.
_OTHER_METRICS = [
    ["efficiency", "variance_entropy", "explained_variance_top5"],
    ["mutual_information", "mutual_information_top20"],
    ["hsic", "structure_quality"],
    ["trustworthiness", "continuity", "distance_correlation"],
    ["icc_identifiable", "geometry_identifiable", "geometry_with_measurement"],
    ["silhouette", "davies_bouldin", "calinski_harabasz", "cluster_composite"],
]
_LEADS = {
    "geometry_composite": "Similar spectra stay closest with **{title}** ({value:.2f}).",
    "icc": "The most reliable latents are those of **{title}** ({value:.2f}).",
}


def _by_method(quality: pd.DataFrame) -> pd.DataFrame:
    """(method, metric): the metrics of standardised latents that concern no task."""
    rows = quality[(quality["scaling"] == "standardised") & (quality["task"] == "")]
    return rows.pivot_table("value", "method", "metric", sort=False)


def _two_decimals(values: pd.Series) -> pd.Series:
    return values.map("{:z.2f}".format, na_action="ignore")


def show_search(readouts: Sequence[Readout]) -> None:
    """Say how the MLP's setting was chosen, unless it is the fixed one.

    Parameters
    ----------
    readouts : list
        From `results.choose_readouts`.
    """
    for readout in readouts:
        if readout.searches:
            how = "a search by Optuna" if readout.trials > 2 else "one fixed and one random"
            say("The MLP's setting is the best of {n} trials: {how}.", n=readout.trials, how=how)


def show_pairs(tests: pd.DataFrame) -> None:
    """Say how many pairs of methods differ, and list those.

    Parameters
    ----------
    tests : DataFrame
        From `results.compare_pairs`.
    """
    if tests.empty:
        say("A comparison takes two methods and a task, so there is none here.")
        return
    differing = tests[tests["p_holm"] < LEVEL].sort_values("p_holm")
    counts = {"count": len(differing), "total": len(tests)}
    if differing.empty:
        say("**No pair differs**, in {total:,} tests over all tasks and read-outs.", **counts)
        return
    say(
        "A pair differs in **{count:,} of {total:,}** tests over all tasks and read-outs. The "
        "difference is the first method's score less the second's.",
        **counts,
    )
    columns = ["task", "readout", "method_a", "method_b", "difference", "ci_low", "ci_high"]
    show_table(differing[[*columns, "p_holm"]], digits=2, max_rows=12)


def show_redrawing(quality: pd.DataFrame) -> None:
    """Show how well each method that has a fit redraws held-out spectra.

    Parameters
    ----------
    quality : DataFrame
        From `results.quality_table`.
    """
    headings = {"fit_r2": "R² of the shape", "fit_r2_db": "R² in decibels"}
    metrics = _by_method(quality).reindex(columns=["latent_size", *headings])
    metrics = metrics.dropna(how="all", subset=list(headings))
    table = metrics[list(headings)].apply(_two_decimals).rename(columns=headings)
    table.insert(0, "latent_size", metrics["latent_size"])
    show_table(table.rename_axis(columns=None))


def show_other_metrics(
    quality: pd.DataFrame, similarity: pd.DataFrame, methods: Sequence[str]
) -> None:
    """Draw the metrics of latents that a results chapter leaves to its tables by default.

    Parameters
    ----------
    quality, similarity : DataFrame
        From `results.quality_table` and `results.similarity_table`.
    methods : list of str
    """
    for metrics in _OTHER_METRICS:
        quality_dots(quality, methods, metrics)
    similarity_matrices(similarity[similarity["metric"] != "linear_cka"], methods, "standardised")


def show_above_chance(scores: pd.DataFrame) -> None:
    """Say for which tasks how many methods have an interval that is clear of chance.

    Parameters
    ----------
    scores : DataFrame
        From `results.score_methods`. The first read-out's scores per epoch are counted.
    """
    rows = headline_rows(scores[~scores["method"].isin(CONTROLS)], "epoch")
    if rows.empty:
        warn("This cohort has no usable labels, so nothing is predicted.")
        return
    readout = rows["readout"].iloc[0]
    rows = rows[rows["readout"] == readout]
    is_better = rows["ci_low"] > rows["chance"]
    is_better = is_better.mask(rows["metric"] == "mae", rows["ci_high"] < rows["chance"])
    by_task = is_better.groupby(rows["task"], sort=False)
    counts = by_task.sum().astype(str) + " of " + by_task.size().astype(str)
    clauses = [
        f"{count} for {in_words(list(tasks.index), 'and')}"
        for count, tasks in counts.groupby(counts, sort=False)
    ]
    say(
        "In the figure of scores per epoch, with the {readout} read-out, this many methods have "
        "their whole interval better than chance: {clauses}.",
        readout=readout_title(readout),
        clauses="; ".join(clauses),
    )


def show_leaders(quality: pd.DataFrame, methods: Sequence[str]) -> None:
    """Say which of several methods keeps the geometry best, and which is the most reliable.

    Parameters
    ----------
    quality : DataFrame
        From `results.quality_table`.
    methods : list of str
    """
    metrics = _by_method(quality).reindex(index=methods, columns=list(_LEADS))
    for metric, template in _LEADS.items():
        values = metrics[metric].dropna()
        if len(values) > 1:
            say(template, title=method_title(values.idxmax()), value=values.max())


def show_autoencoders(study: Study, stores: Mapping[str, xr.Dataset]) -> None:
    """Draw how the autoencoders among these methods trained, and an example for each.

    Parameters
    ----------
    study : Study
    stores : {method: xarray.Dataset}
        From `Study.extract_all`.
    """
    spectral = "psd_ae_avg" if "psd_ae_avg" in stores else "psd_ae_pc"  # they share a network
    networks = {method_title(name): stores[name] for name in (spectral, "eegnet") if name in stores}
    if not networks:
        say("No autoencoder is among this study's methods, so there are no figures.")
        return
    training_curves(networks)
    rebuilt_spectra(networks, study.freqs)


def show_baselines(study: Study, stores: Mapping[str, xr.Dataset]) -> None:
    """Show each method's size, whether it learns, and how well it rebuilds held-out spectra.

    Parameters
    ----------
    study : Study
    stores : {method: xarray.Dataset}
        From `Study.extract_all`.
    """
    rows = []
    for name, store in stores.items():
        learns = "folds" in store.attrs["inputs"]
        row = {
            "method": name,
            "latent_size": store.sizes["feature"],
            "learns from the cohort": "yes" if learns else "no",
        }
        if "r2" in store:
            r2 = store["r2"].values
            row["R²"] = float(r2[study.held_out].mean() if learns else r2.mean())
        rows.append(row)
    show_table(pd.DataFrame(rows))
