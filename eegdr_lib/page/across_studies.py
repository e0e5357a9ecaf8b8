"""Says in plain sentences what the tables of a comparison show.

A statement is plain text with a lead, which is set in bold. The chapters end with their statements,
and `headlines` picks a few for the comparison's first page.
"""

from typing import NamedTuple

import pandas as pd

from eegdr_lib.data.tasks import COVARIATES
from eegdr_lib.evaluation.effects import DISTORTING, LEVEL
from eegdr_lib.evaluation.replicating import CONFLICTS, POOLED, REPLICATES
from eegdr_lib.methods.registry import CONSTANT
from eegdr_lib.page.wording import in_words, sentence
from eegdr_lib.plots.names import contrast_title, method_title, quantity_title
from eegdr_lib.results.interpretation import findings
from eegdr_lib.results.leaderboard import MARGIN
from eegdr_lib.results.shared_tasks import COINCIDE, OTHERS, refusals, shared_tasks
from eegdr_lib.results.transfer import main_routes
from eegdr_lib.results.verdicts import BRAIN_MODELS
from eegdr_lib.study import Study
from eegdr_lib.study.published import published

TEMPLATE = "**{lead}** {text}"
_HEADLINE_CONTRASTS = 2
_HEADLINE_ROUTES = 3
_UNITS_IN_WORDS = {"s": (1000, "ms"), "1/s": (1, "per second")}
_SETTINGS = {"within": "Within studies", "across": "Across studies"}
_VERDICTS = {
    "better": "{method} scores better than {baseline}",
    "worse": "{method} scores worse than {baseline}",
    "equivalent": "{method} and {baseline} are equivalent within {margin}",
    "cannot tell": "we cannot tell whether {method} or {baseline} is better",
}


class Statement(NamedTuple):
    lead: str
    text: str


def method_in_words(method: str) -> str:
    """Such as "the corticothalamic model (posterior)": a title's comma would trip a sentence."""
    name, _, variant = method_title(method).partition(", ")
    name = f"the {name} model" if method.rpartition("_")[0] in BRAIN_MODELS else name
    return f"{name} ({variant})" if variant else name


def _named(quantity: str, kind: str) -> str:
    return f"the {quantity_title(quantity)}" + (f" ({quantity})" if kind == "brain" else "")


def _direction(quantity: str, effect: float) -> str:
    words = {"t0": ("shorter", "longer"), "slope": ("flatter", "steeper")}
    return words.get(quantity, ("lower", "higher"))[int(effect > 0)]


def _changes(rows: pd.DataFrame) -> str:
    changes = [
        f"{_named(row.quantity, row.kind)} is {_direction(row.quantity, row.effect)}"
        for row in rows.itertuples()
    ]
    return in_words(changes, "and")


def _names(rows: pd.DataFrame) -> str:
    return in_words(list(dict.fromkeys(map(_named, rows["quantity"], rows["kind"]))), "and")


def in_spoken_unit(row: pd.Series) -> tuple[float, float, float, str]:
    """A row's effect and the ends of its interval, with a delay in milliseconds; and the unit."""
    scale, unit = _UNITS_IN_WORDS.get(row["unit"], (1, row["unit"]))
    return scale * row["effect"], scale * row["ci_low"], scale * row["ci_high"], unit


def _size_in_words(row: pd.Series) -> str:
    effect, low, high, unit = in_spoken_unit(row)
    low, high = (low, high) if effect > 0 else (-high, -low)
    size = f"{abs(effect):.3g} {unit}".strip()
    text = f"{_named(row['quantity'], row['kind'])} is {size} {_direction(row['quantity'], effect)}"
    text += f" (95% interval {low:.2g} to {high:.2g}), and that replicates."
    if low <= 0:
        text += " Its size is too uncertain for that interval to exclude 0."
    return text


def _brain_text(pooled: pd.DataFrame) -> str:
    replicated = findings(pooled[pooled["verdict"] == REPLICATES])
    if replicated.empty:
        return "no difference in the model's parameters is shown to replicate."
    text = _size_in_words(replicated.iloc[0])
    if len(replicated) > 1:
        text += f" It also replicates that {_changes(replicated.iloc[1:])}."
    return text


def _cautions(rows: pd.DataFrame) -> list[str]:
    pooled = rows[(rows["study"] == POOLED) & (rows["kind"] != "measurement")]
    pooled = pooled[pooled["interpret"] != "no"]
    cautions = []
    if len(conflicting := pooled[pooled["verdict"] == CONFLICTS]):
        cautions.append(f"The studies conflict on {_names(conflicting)}.")
    is_term = rows["quantity"].isin(DISTORTING)
    if len(differing := rows[is_term & (rows["p_value"] < LEVEL / len(DISTORTING))]):
        studies = [name for name in differing["study"].unique() if name != POOLED]
        where = f"in {in_words(studies, 'and')}" if studies else "when pooled"
        cautions.append(
            f"The measurement differs too ({_names(differing)}, {where}), so an effect had to "
            "hold with it adjusted for."
        )
    if len(shrinking := pooled[pooled["shrinks"].astype(bool)]):
        cautions.append(f"That may explain the difference in {_names(shrinking)}.")
    return cautions


def replication_statements(replication: pd.DataFrame, in_full: bool = True) -> list[Statement]:
    """One for each contrast. Only `in_full` are the plain features named."""
    statements = []
    for (task, contrast), rows in replication.groupby(["task", "contrast"], sort=False):
        pooled = rows[rows["study"] == POOLED]
        studies = in_words([name for name in rows["study"].unique() if name != POOLED], "and")
        parts = [f"in {studies} ({pooled['people'].max()} people), {_brain_text(pooled)}"]
        plain = pooled[(pooled["kind"] == "spectrum") & (pooled["verdict"] == REPLICATES)]
        if in_full and len(plain):
            parts.append(f"Without any model, it replicates that {_changes(plain)}.")
        elif in_full:
            parts.append("None of the spectrum's plain features is shown to replicate.")
        lead = f"{contrast_title(task, contrast)}:"
        statements.append(Statement(lead, " ".join(parts + _cautions(rows))))
    return statements


def _featured_methods(methods: list[str]) -> list[str]:
    """The brain model that is fixed for the verdict, and PCA; or else the first two."""
    models = [f"{stem}_avg" for stem in BRAIN_MODELS if f"{stem}_avg" in methods]
    preferred = [*models[:1], *(name for name in methods if name == "pca_avg"), *methods]
    return list(dict.fromkeys(preferred))[:2]


def _route_text(rows: pd.DataFrame) -> str:
    score_of = rows.set_index(["metric", "method"])
    methods = [method for method in rows["method"].unique() if method != CONSTANT]
    featured = _featured_methods(methods)
    is_number = "r2" in set(rows["metric"])
    metric, name = ("r2", "R²") if is_number else ("roc_auc", "the AUC")
    scores = score_of.loc[metric]
    values = [
        "{value:.2f} ({ci_low:.2f} to {ci_high:.2f}) for ".format(**scores.loc[method])
        + method_in_words(method)
        for method in featured
    ]
    text = f"{name} is {in_words(values, 'and')}"
    text += f"; a constant guess scores {scores.at[CONSTANT, 'value']:.2f}."
    if not is_number:
        accuracies = score_of.loc["balanced_accuracy"]["value"]
        listed = in_words([f"{accuracies[method]:.2f}" for method in featured], "against")
        text += f" At the trained threshold, the balanced accuracy is {listed}."
    best = scores["value"][methods].idxmax()
    if round(scores.at[best, "value"], 2) > round(scores["value"][featured].max(), 2):
        highest = f"{scores.at[best, 'value']:.2f}, for {method_in_words(best)}"
        text += f" Of all methods, {name} is highest at {highest}."
    return text


def transfer_statements(transfer: pd.DataFrame) -> list[Statement]:
    """One for each task and target."""
    statements = []
    routes = main_routes(transfer).groupby(["task", "source", "target"], sort=False)
    for (task, source, target), rows in routes:
        if (rows["method"] != CONSTANT).any():
            trained_on = "the other studies" if source == OTHERS else source
            lead = f"{task}, trained on {trained_on} and tested on {target}:"
            statements.append(Statement(lead, _route_text(rows)))
    return statements


def site_statements(site_scores: pd.DataFrame) -> list[Statement]:
    scores = site_scores[(site_scores["metric"] == "roc_auc") & (site_scores["method"] != CONSTANT)]
    if scores.empty:
        return []
    telling = scores[scores["ci_low"] > scores["chance"]]
    if telling.empty:
        text = "no method clearly tells which study a person comes from."
    else:
        values = [f"{method_in_words(row.method)} {row.value:.2f}" for row in telling.itertuples()]
        text = (
            f"{len(telling)} of {len(scores)} methods tell which study a person comes from, and so "
            f"carry the site as well as the brain. The AUC is: {', '.join(values)}."
        )
    return [Statement("The studies themselves:", text)]


def pooled_statements(pooled: pd.DataFrame) -> list[Statement]:
    """For the first method, one for each setting that has a pooled row."""
    statements = []
    first = pooled[pooled["method"].isin(pooled["method"].head(1))]
    for setting, rows in first.groupby("setting", sort=False):
        for row in rows[rows["study"] == POOLED].itertuples():
            verdict = _VERDICTS[row.verdict].format(
                method=method_in_words(row.method),
                baseline=method_in_words(row.baseline),
                margin=MARGIN,
            )
            text = (
                f"{verdict}. Over {rows['study'].nunique() - 1} studies and {row.people} people, "
                f"the first scores {abs(row.difference):.2f} "
                f"{'more' if row.difference > 0 else 'less'} (a difference of {row.ci_low:+.2f} to "
                f"{row.ci_high:+.2f}, with 95% confidence)."
            )
            statements.append(Statement(f"{_SETTINGS[setting]},", text))
    return statements


def refusal_statements(study: Study) -> list[Statement]:
    """What is not compared, and why."""
    statements = []
    for (task, reason), rows in refusals(study).groupby(["task", "reason"], sort=False):
        targets = in_words(list(rows["target"].unique()), "and") if any(rows["target"]) else ""
        if reason != COINCIDE:
            text = f"too few people of {targets} are left once those are removed who also train."
        elif targets:
            text = (
                "site and label coincide, or nearly, so a read-out could learn the site in place "
                f"of the label. No studies are pooled to train for {targets}."
            )
        else:
            text = (
                "site and label coincide, or nearly, so a difference between the groups cannot be "
                "told from one between the sites. The studies are not pooled for it."
            )
        statements.append(Statement(f"Refused for {task}:", text))
    if not shared_tasks(study):
        text = (
            "So nothing can be replicated or transferred. If two studies call a task or class by "
            "different names, match them with -p same A=B."
        )
        statements.insert(0, Statement("No two studies share a task.", text))
    return statements


def _of_main_tasks(table: pd.DataFrame) -> pd.DataFrame:
    """Without age and sex, unless there is nothing else."""
    main = table[~table["task"].isin(COVARIATES)]
    return main if len(main) else table


def headlines(study: Study) -> list[str]:
    """A few sentences of HTML, from the tables that are published so far."""
    replication, transfer, pooled = (
        published(study, name) for name in ("replication", "transfer", "pooled")
    )
    statements = []
    if replication is not None and len(replication):
        by_contrast = replication_statements(_of_main_tasks(replication), in_full=False)
        statements += by_contrast[:_HEADLINE_CONTRASTS]
    if transfer is not None and len(transfer):
        first_task = transfer[transfer["task"] == transfer["task"].iloc[0]]
        statements += transfer_statements(first_task)[:_HEADLINE_ROUTES]
    if pooled is not None:
        statements += pooled_statements(pooled)
    if replication is not None or transfer is not None:
        statements += refusal_statements(study)
    return [sentence(TEMPLATE, **statement._asdict()) for statement in statements]
