"""Writes the numbers and figures of book/findings.md and of the README.

    python benchmarks/findings.py DATA [--studies FOLDER]

DATA has a folder for each public cohort. A computed part of a page stands between the comments
<!-- name --> and <!-- /name -->, and the rest of the page is left alone.
"""

import argparse
import re
import textwrap
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
import public_cohorts
from matplotlib.figure import Figure
from method_tables import methods_table, speed_tables

from eegdr_lib import Study, plots, results
from eegdr_lib.evaluation.effects import LEVEL
from eegdr_lib.plots.style import DATA, FIT, use_style
from eegdr_lib.results.interpretation import IDENTIFIED

ROOT = Path(__file__).parents[1]
PAGES = "README.md", "book/findings.md", "book/reference/measurements/methods.md"
FIGURES = "book/_static/findings"
ALZHEIMER = "alzheimer - control"
SITES = "dementia", "florida"  # in Thessaloniki and in Florida
UNITS = {"t0": (1000, "+.0f", " ms"), "alpha": (1, "+.0f", " per second")}  # with scale and format
MODEL, PCA = "ctm_npe_avg", "pca_avg"
KNOWN_ANSWERS = [  # the cohort, its task, what happens, the quantity, and the expected sign
    ("children", "condition", "Opening the eyes", "Y", -1),
    ("children", "condition", "Opening the eyes", "X", +1),
    ("children", "age", "Growing up", "alpha", +1),
    ("propofol", "condition", "Propofol", "X", +1),
    ("propofol", "condition", "Propofol", "alpha", -1),
]


def read(studies: Path, study: str, table: str) -> pd.DataFrame:
    return pd.read_csv(studies / study / f"results/{table}.csv")


def estimate(row: pd.Series, column: str, spec: str = ".2f", scale: float = 1) -> str:
    """Such as "0.85 (0.77 to 0.91)"."""
    value, low, high = (format(scale * row[name], spec) for name in (column, "ci_low", "ci_high"))
    return f"{value} ({low} to {high})"


def bullets(*items: str) -> str:
    wrap = textwrap.TextWrapper(100, subsequent_indent="  ", break_on_hyphens=False).fill
    return "".join(wrap(f"- {item}") + "\n" for item in items)


def _at_both_sites(replication: pd.DataFrame, quantity: str) -> str:
    rows = replication[replication["quantity"] == quantity].set_index("study")
    scale, spec, unit = UNITS.get(quantity, (1, "+.2f", ""))
    first, second = (estimate(rows.loc[site], "effect", spec, scale) for site in SITES)
    name = plots.quantity_title(quantity)
    return f"The {name} differs by {first}{unit} in Thessaloniki, and by {second} in Florida."


def replication_sentences(best_fit: pd.DataFrame, posterior: pd.DataFrame) -> list[str]:
    """From the rows of one contrast, with each estimator."""
    pooled = best_fit[best_fit["study"] == "pooled"].set_index("quantity")
    replicating = pooled[pooled["verdict"] == "replicates"]
    parameters = replicating[replicating.index.isin(IDENTIFIED)]
    changes = [
        f"a {'higher' if effect > 0 else 'lower'} {plots.quantity_title(name)}"
        for name, effect in parameters["effect"].items()
    ]
    sizes = " ".join(_at_both_sites(best_fit, name) for name in parameters.index)
    plain = map(plots.quantity_title, replicating.index[replicating["kind"] == "spectrum"])
    with_posterior = posterior.set_index(["quantity", "study"])["verdict"]["t0", "pooled"]
    return [
        f"**At two hospitals, people with Alzheimer's disease have "
        f"{' and '.join(changes) or 'no parameter that differs from that of controls'}** "
        f"({pooled['people'].max()} people; best fit, `{pooled['method'].iloc[0]}`). {sizes}",
        f"{_at_both_sites(best_fit, 't0')} Its verdict is *{pooled.at['t0', 'verdict']}*. With "
        f"the posterior (`{MODEL}`), which is not the estimator that was fixed in advance, the "
        f"verdict is *{with_posterior}*.",
        f"These plain features of the spectrum replicate too: {', '.join(plain) or 'none'}.",
    ]


def transfer_sentences(transfer: pd.DataFrame) -> list[str]:
    sentences = []
    for source, target, route in (
        ("dementia", "florida", "Trained in Thessaloniki and tested in Florida"),
        ("florida", "dementia", "The other way round"),
    ):
        rows = transfer[(transfer["source"] == source) & (transfer["target"] == target)]
        auc = rows[rows["metric"] == "roc_auc"].set_index("method")
        accuracy = rows[rows["metric"] == "balanced_accuracy"].set_index("method")["value"]
        sentences.append(
            f"**{route}**, the AUC is {estimate(auc.loc[MODEL], 'value')} for the model's "
            f"posterior (`{MODEL}`), {estimate(auc.loc[PCA], 'value')} for PCA and "
            f"{estimate(auc.loc['bandpower_avg'], 'value')} for band power. Their balanced "
            f"accuracies are {accuracy[MODEL]:.2f}, {accuracy[PCA]:.2f} and "
            f"{accuracy['bandpower_avg']:.2f}. The highest AUC of the five methods is that of "
            f"`{auc['value'].idxmax()}`."
        )
    return sentences


def pooled_sentences(pooled: pd.DataFrame) -> list[str]:
    sentences = []
    for setting, rows in pooled[pooled["method"] == MODEL].groupby("setting", sort=False):
        row = rows[rows["study"] == "pooled"].iloc[0]
        sentences.append(
            f"**Model or PCA, {setting} studies? {row['verdict'].capitalize()}.** Over "
            f"{rows['study'].nunique() - 1} studies and {row['people']} people, the score of the "
            f"posterior (`{MODEL}`) minus that of PCA is {estimate(row, 'difference', '+.2f')}."
        )
    return sentences


def _difference(row: pd.Series) -> str:
    """A part's score minus the brain's."""
    return "{difference:+z.2f} ({difference_low:+.2f} to {difference_high:+.2f})".format(**row)


def source_sentences(sources: pd.DataFrame) -> list[str]:
    sentences = []
    for cohort, rows in sources[sources["metric"] == "roc_auc"].groupby("task", sort=False):
        auc = rows.set_index("part")
        together = auc.loc["brain+measurement+residual"]
        sentences.append(
            f"**In {cohort}**, the brain's parameters (`{together['estimator']}`) have an AUC of "
            f"{auc.at['brain', 'value']:.2f}, the measurement's terms "
            f"{auc.at['measurement', 'value']:.2f}, the residual {auc.at['residual', 'value']:.2f} "
            f"and PCA {auc.at['pca', 'value']:.2f}. Adding both other parts to the brain's changes "
            f"its AUC by {_difference(together)}, and taking PCA instead by "
            f"{_difference(auc.loc['pca'])}."
        )
    return sentences


def known_answers(studies: Path) -> pd.DataFrame:
    """A row of groups.csv for each expectation, with its `label` and whether it `holds`."""
    rows = []
    for cohort, task, event, quantity, sign in KNOWN_ANSWERS:
        row = read(studies, cohort, "groups").set_index(["task", "quantity"]).loc[task, quantity]
        verb = "raise" if sign > 0 else "lower"
        label = f"{event} should {verb} the {plots.quantity_title(quantity)}"
        holds = sign * row["effect"] > 0 and row["p_corrected"] < LEVEL
        rows.append({**row, "label": label, "sign": sign, "holds": holds})
    return pd.DataFrame(rows)


def known_answers_figure(answers: pd.DataFrame) -> Figure:
    figure, axis = plt.subplots(figsize=(7.2, 2.4), layout="constrained")
    scale = answers["sign"] * answers["standardised"] / answers["effect"]
    colours = [FIT if holds else DATA for holds in answers["holds"]]
    axis.hlines(answers["label"], scale * answers["ci_low"], scale * answers["ci_high"], colours)
    axis.scatter(scale * answers["effect"], answers["label"], color=colours)
    axis.axvline(0, color=DATA, linewidth=0.8)
    axis.set(xlabel="Effect in the expected direction (SD)", ylim=(len(answers) - 0.5, -0.5))
    return figure


def fill(text: str, parts: dict[str, str]) -> str:
    """The page, with what stands between each pair of comments replaced by the part so named."""
    between_comments = re.compile(r"(?s)(<!-- ([\w ]+) -->\n).*?(<!-- /\2 -->)")
    return between_comments.sub(lambda match: f"{match[1]}\n{parts[match[2]]}\n{match[3]}", text)


def write(studies: Path, root: Path) -> None:
    replication = read(studies, "two_sites", "replication")
    replication = replication[replication["contrast"] == ALZHEIMER]
    with_posterior = results.replication_table(Study(studies / "two_sites"), MODEL)
    with_posterior = with_posterior[with_posterior["contrast"] == ALZHEIMER]
    transfer = read(studies, "two_sites", "transfer").query("task == 'group'")
    pooled = read(studies, "four_studies", "pooled")
    sources = pd.concat(
        read(studies, cohort, "sources").query(f"task == '{task}'").assign(task=cohort)
        for cohort, task in {"dementia": "dementia", "depression": "group"}.items()
    )
    answers = known_answers(studies)

    sentences = {
        "replication": replication_sentences(replication, with_posterior),
        "transfer": transfer_sentences(transfer),
        "pooled": pooled_sentences(pooled),
        "sources": source_sentences(sources),
        "known answers": [
            f"**{answers['holds'].sum()} of these {len(answers)} expectations** hold after "
            "correction, and are drawn in orange. Estimator: the best fit (`ctm_map_avg`)."
        ],
    }
    parts = {name: bullets(*items) for name, items in sentences.items()}
    headlines = (sentences[name][0] for name in ("replication", "transfer", "pooled"))
    parts["headlines"] = bullets(*headlines)
    parts["methods"] = methods_table(studies / "dementia", "dementia")
    parts |= speed_tables(studies / "dementia")
    for page in PAGES:
        (root / page).write_text(fill((root / page).read_text("utf-8"), parts), "utf-8")

    use_style()
    figures = {
        "spectra": plots.group_fits(read(studies, "dementia", "group_spectra")),
        "replication": plots.replication_forest(replication),
        "transfer": plots.transfer_scores(transfer),
        "pooled": plots.pooled_forest(pooled),
        "sources": plots.source_scores(sources),
        "known-answers": known_answers_figure(answers),
    }
    (root / FIGURES).mkdir(exist_ok=True)
    for name, figure in figures.items():
        figure.savefig(root / FIGURES / f"{name}.png", dpi=120, metadata={"Software": None})


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--studies", type=Path, default=ROOT / ".findings")
    options = parser.parse_args()
    public_cohorts.run_all(options.data, options.studies)
    write(options.studies, ROOT)
