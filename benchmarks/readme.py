"""Write the README's picture and numbers, and the tables behind them in measurements/methods.md.

python benchmarks/readme.py STUDY [--task dementia] [--contrast "alzheimer - control"]

`make readme DATA=PATH` runs the study first. A part goes between <!-- name --> and <!-- /name -->.
"""

import argparse
import textwrap
from pathlib import Path

import pandas as pd

from eegdr_lib import Study, plots
from eegdr_lib.page import with_interval
from eegdr_lib.plots.style import use_style

ROOT = Path(__file__).parents[1]
FIGURE = "book/_static/example.png"
PAGES = "README.md", "book/reference/measurements/methods.md"
HEADLINES = {  # a case of speed.csv: its fit and its baseline
    "ctm_cma": ("corticothalamic, CMA-ES", "pycma on a NumPy loss"),
    "ctm_lm": ("corticothalamic, Levenberg-Marquardt", "the same"),
    "ctm_map_vs_specparam": ("corticothalamic, measured", "specparam"),
    "jr_cma": ("Jansen-Rit, CMA-ES", "pycma on a NumPy loss"),
    "hopf": ("Hopf", "a loop of least squares"),
}
NAMES = {
    "ctm_npe_avg": "corticothalamic, measured: posterior mean",
    "ctm_map_avg": "corticothalamic, measured: best fit",
    "ctm_cma_avg": "corticothalamic, z-scored: best fit",
    "jr_avg": "Jansen-Rit",
    "wong_wang_avg": "Wong-Wang",
    "hopf_avg": "Hopf (1-30 Hz)",
    "pca_avg": "PCA",
    "psd_ae_avg": "autoencoder",
    "bandpower_avg": "band power",
    "age_sex": "*age and sex alone*",
    "constant": "*the mean spectrum; a constant guess*",
}
METRICS = {
    "fit_r2_db": "fit (R² in dB)",
    "geometry_composite": "geometry kept",
    "icc": "reliability (ICC)",
    "icc_identifiable": "ICC, identifiable",
}


def markdown(cells: pd.DataFrame) -> str:
    rows = [cells.columns, ["---"] * cells.shape[1], *cells.to_numpy()]
    return "".join(f"| {' | '.join(row)} |\n" for row in rows)


def methods(folder: Path, task: str) -> str:
    quality, scores = (pd.read_csv(folder / f"results/{n}.csv") for n in ("quality", "scores"))
    quality = quality.query("scaling == 'standardised'").replace("mean_spectrum", "constant")
    cells = quality.pivot_table("value", "method", "metric").reindex(NAMES, columns=METRICS)
    cells = cells.map("{:.2f}".format, na_action="ignore").rename(columns=METRICS)
    scores = scores[scores["task"] == task].query("readout == 'linear' and level == 'recording'")
    scores = scores[scores["metric"].isin(["balanced_accuracy", "r2"])]
    cells[task] = pd.Series(with_interval(scores), scores["method"])
    cells = cells.dropna(how="all").fillna("").rename(NAMES).rename_axis("method").reset_index()
    return markdown(cells)


def findings(folder: Path, verdict: pd.Series, contrast: str) -> str:
    moved, effects = (pd.read_csv(folder / f"results/{n}.csv") for n in ("robustness", "groups"))
    shift = (
        moved.query("disturbance == 'muscle' and strength == 4").groupby("method")["shift"].max()
    )
    delay = effects[(effects["contrast"] == contrast) & (effects["quantity"] == "t0")].iloc[0]
    effect, low, high = 1000 * delay[["effect", "ci_low", "ci_high"]]
    v = verdict
    items = [
        f"**Model or PCA? {v.verdict.capitalize()}.** Eight corticothalamic parameters score "
        f"{v.model:.2f} in held-out people, and PCA {v.pca:.2f}: a difference of "
        f"{v.difference:+.2f} (95% interval {v.ci_low:+.2f} to {v.ci_high:+.2f}).",
        f"**With four times the muscle**, those parameters move by {shift[v.method]:.2f} standard "
        f"deviations between people, and PCA's components by {shift[v.baseline]:.2f}.",
        f"**The delay between cortex and thalamus** differs by {effect:+.0f} ms ({low:.0f} to "
        f"{high:.0f}) for *{contrast}*, adjusted for {delay.covariates}.",
    ]
    return "".join(textwrap.fill(f"- {item}", 100, subsequent_indent="  ") + "\n" for item in items)


def speeds(folder: Path) -> dict[str, str]:
    """Nothing, if the chapter `speed` has not run."""
    if not (file := folder / "results/speed.csv").exists():
        return {}
    speed = pd.read_csv(file).set_index("case").drop("specparam")
    speed.loc["ctm_map", "baseline_r2"] = None  # of another loss, so not comparable

    def rounded(column: str, digits: int) -> pd.Series:
        return speed[column].map(lambda value: f"{float(f'{value:.{digits}g}'):,g}")

    whole = {"case": speed.index.to_series().map("`{}`".format), "ours": rounded("ours_per_s", 3)}
    whole |= {"baseline": rounded("baseline_per_s", 2), "ratio": rounded("ratio", 3)}
    for title, column in {"our R²": "ours_r2", "baseline's": "baseline_r2"}.items():
        whole[title] = speed[column].map("{:.3f}".format, na_action="ignore").fillna("")
    brief = pd.DataFrame(HEADLINES, index=["fit", "baseline"]).T
    brief.insert(1, "spectra per second", rounded("ours_per_s", 2))
    brief["times as fast"] = rounded("ratio", 2)
    return {"speed": markdown(pd.DataFrame(whole)), "headline speed": markdown(brief)}


def write(study: Study, task: str, contrast: str, root: Path) -> None:
    verdicts = pd.read_csv(study.path / "results/verdicts.csv")
    verdict = verdicts[verdicts["task"] == task].iloc[0]
    parts = {"methods": methods(study.path, task), **speeds(study.path)}
    parts["findings"] = findings(study.path, verdict, contrast)
    for page in (root / name for name in PAGES):
        text = page.read_text("utf-8")
        for name, part in parts.items():
            before, opening, rest = text.partition(f"<!-- {name} -->\n")
            if opening:
                text = f"{before}{opening}\n{part}\n{rest[rest.index(f'<!-- /{name} -->') :]}"
        page.write_text(text, "utf-8")
    use_style()
    plots.verdict(verdict).savefig(root / FIGURE, dpi=130)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study")
    parser.add_argument("--task", default="dementia")
    parser.add_argument("--contrast", default="alzheimer - control")
    options = parser.parse_args()
    write(Study(options.study), options.task, options.contrast, ROOT)
