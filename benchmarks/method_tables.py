"""The manual's and the README's tables of methods and of speed, from one study, as Markdown."""

from pathlib import Path

import pandas as pd

from eegdr_lib.page import with_interval
from eegdr_lib.plots import method_title

METHODS = [
    "ctm_npe_avg", "ctm_map_avg", "ctm_cma_avg", "jr_avg", "wong_wang_avg", "hopf_avg",
    "pca_avg", "psd_ae_avg", "bandpower_avg",
]  # fmt: skip
CONTROLS = {"age_sex": "*age and sex alone*", "constant": "*the mean spectrum; a constant guess*"}
METRICS = {
    "fit_r2_db": "fit (R² in dB)",
    "geometry_composite": "geometry kept",
    "icc": "reliability (ICC)",
    "icc_identifiable": "ICC, identifiable",
}
HEADLINES = {  # a case of speed.csv: its fit and its baseline
    "ctm_cma": ("corticothalamic, CMA-ES (`ctm_cma`)", "pycma on a NumPy loss"),
    "ctm_lm": ("corticothalamic, least squares (`ctm_lm`)", "the same"),
    "ctm_map_vs_specparam": ("corticothalamic, best fit (`ctm_map`)", "specparam"),
    "jr_cma": ("Jansen-Rit (`jr`)", "pycma on a NumPy loss"),
    "hopf": ("Hopf (`hopf`)", "a loop of least squares"),
}


def _markdown(cells: pd.DataFrame) -> str:
    rows = [cells.columns, ["---"] * cells.shape[1], *cells.to_numpy()]
    return "".join(f"| {' | '.join(row)} |\n" for row in rows)


def methods_table(study: Path, task: str) -> str:
    titles = {name: f"{method_title(name)} (`{name}`)" for name in METHODS} | CONTROLS
    quality = pd.read_csv(study / "results/quality.csv").query("scaling == 'standardised'")
    quality = quality.replace("mean_spectrum", "constant")
    cells = quality.pivot_table("value", "method", "metric").reindex(titles, columns=METRICS)
    cells = cells.map("{:.2f}".format, na_action="ignore").rename(columns=METRICS)
    scores = pd.read_csv(study / "results/scores.csv")
    scores = scores[scores["task"] == task].query("readout == 'linear' and level == 'recording'")
    scores = scores[scores["metric"].isin(["balanced_accuracy", "r2"])]
    cells.insert(0, task, pd.Series(with_interval(scores), scores["method"]))
    cells = cells.dropna(how="all").fillna("")
    return _markdown(cells.rename(titles).rename_axis("method").reset_index())


def speed_tables(study: Path) -> dict[str, str]:
    """The manual's whole table, and the README's short one."""
    speed = pd.read_csv(study / "results/speed.csv").set_index("case").drop("specparam")
    speed.loc["ctm_map", "baseline_r2"] = None  # of another loss, so not comparable

    def rounded(column: str, digits: int) -> pd.Series:
        return speed[column].map(lambda value: f"{float(f'{value:.{digits}g}'):,g}")

    whole = {
        "case": speed.index.to_series().map("`{}`".format),
        "ours": rounded("ours_per_s", 3),
        "baseline": rounded("baseline_per_s", 2),
        "ratio": rounded("ratio", 3),
    }
    for title, column in {"our R²": "ours_r2", "baseline's": "baseline_r2"}.items():
        whole[title] = speed[column].map("{:.3f}".format, na_action="ignore").fillna("")
    brief = pd.DataFrame(HEADLINES, index=["fit", "baseline"]).T
    brief.insert(1, "spectra per second", rounded("ours_per_s", 2))
    brief["times as fast"] = rounded("ratio", 2)
    return {"speed": _markdown(pd.DataFrame(whole)), "headline speed": _markdown(brief)}
