"""Says in plain sentences what the tables of a comparison show.

A statement is a paragraph of HTML. The chapters end with their statements, and
`headlines` picks a few for the comparison's first page.
"""

import pandas as pd

from eegdr_lib.data.tasks import COVARIATES
from eegdr_lib.evaluation.effects import DISTORTING, LEVEL
from eegdr_lib.evaluation.replicating import CONFLICTS, MAY_BE_RECORDER, POOLED, REPLICATES, TOO_FEW
from eegdr_lib.methods.registry import CONSTANT
from eegdr_lib.page.finding_wording import changes_in_words, difference_sentence
from eegdr_lib.page.wording import in_words, sentence
from eegdr_lib.plots.names import contrast_title, method_title, quantity_title
from eegdr_lib.results.interpretation import distinct_tasks, findings
from eegdr_lib.results.leaderboard import MARGIN
from eegdr_lib.results.shared_tasks import COINCIDE, OTHERS, refusals, shared_tasks
from eegdr_lib.results.transfer import main_routes
from eegdr_lib.results.verdicts import BRAIN_MODELS
from eegdr_lib.study import Study
from eegdr_lib.study.published import published

_HEADLINE_CONTRASTS = 2
_HEADLINE_ROUTES = 3
_SETTINGS = {"within": "Within studies", "across": "Across studies"}
_VERDICTS = {
    "better": "{method} scores better than {baseline}",
    "worse": "{method} scores worse than {baseline}",
    "equivalent": "{method} and {baseline} are equivalent within {margin}",
    "cannot tell": "we cannot tell whether {method} or {baseline} is better",
}


def _statement(lead: str, text: str) -> str:
    return sentence("**{lead}** {text}", lead=lead, text=text)


def method_in_words(method: str) -> str:
    """Such as "the corticothalamic model (posterior)": a title's comma would trip a sentence."""
    name, _, variant = method_title(method).partition(", ")
    name = f"the {name} model" if method.rpartition("_")[0] in BRAIN_MODELS else name
    return f"{name} ({variant})" if variant else name


def _names(rows: pd.DataFrame) -> str:
    return in_words([f"the {quantity_title(name)}" for name in rows["quantity"].unique()], "and")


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
    if len(doubtful := pooled[pooled["caution"] == MAY_BE_RECORDER]):
        cautions.append(f"That may explain the difference in {_names(doubtful)}.")
    return cautions


def _contrast_statement(rows: pd.DataFrame, in_full: bool, said: list[str]) -> str:
    """`said` collects what follows each main finding, so that the next does not repeat it."""
    pooled = rows[rows["study"] == POOLED]
    studies = in_words([name for name in rows["study"].unique() if name != POOLED], "and")
    estimator = method_in_words(rows["method"].iloc[0])
    where = f"{studies} ({pooled['people'].max()} people), by {estimator}"
    replicated = pooled[pooled["verdict"] == REPLICATES]
    brain, plain = findings(replicated), replicated[replicated["kind"] == "spectrum"]
    further = []
    if len(brain) and brain["ci_low"].iloc[0] <= 0 <= brain["ci_high"].iloc[0]:
        further.append("The studies agree on its direction, but its size is very uncertain.")
    if len(brain) > 1:
        further.append(f"Also replicated: {changes_in_words(brain.iloc[1:])}.")
    if len(unconfirmed := findings(pooled[pooled["verdict"] == TOO_FEW].query("caution == ''"))):
        further.append(
            "Found when the studies are pooled, but not confirmed without the strongest one: "
            f"{changes_in_words(unconfirmed)}."
        )
    if in_full and len(plain):
        further.append(f"Without any model, these replicate: {changes_in_words(plain)}.")
    elif in_full:
        further.append("None of the spectrum's plain features is shown to replicate.")
    rest = " ".join(further + _cautions(rows))
    said.append(rest)
    if len(further) > 1 and said[-2:] == [rest, rest]:
        rest = "The other findings are the same as above."
    if len(brain):
        ending = " That **replicates** in {where}. {rest}"
        return difference_sentence(brain.iloc[0], ending, where=where, rest=rest)
    task, contrast = pooled.iloc[0][["task", "contrast"]]
    text = f"no parameter that may be interpreted is shown to replicate in {where}. {rest}"
    return _statement(f"Task {task}, {contrast_title(task, contrast)}:", text)


def replication_statements(replication: pd.DataFrame, in_full: bool = True) -> list[str]:
    """One for each contrast. Only `in_full` are the plain features named."""
    distinct = replication[replication["task"].isin(list(distinct_tasks(replication)))]
    contrasts = distinct.groupby(["task", "contrast"], sort=False)
    said: list[str] = []
    return [_contrast_statement(rows, in_full, said) for _, rows in contrasts]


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
    to_beat = max(scores["value"][[*featured, CONSTANT]].max(), 0)
    if round(scores.at[best, "value"], 2) > round(to_beat, 2):
        highest = f"{scores.at[best, 'value']:.2f}, for {method_in_words(best)}"
        text += f" Of all methods, {name} is highest at {highest}."
    return text


def without_refused(transfer: pd.DataFrame) -> pd.DataFrame:
    """Without each task and target for which training on the other studies was refused."""
    is_from_others = transfer["source"] == OTHERS
    return transfer[is_from_others.groupby([transfer["task"], transfer["target"]]).transform("any")]


def transfer_statements(transfer: pd.DataFrame) -> list[str]:
    """One for each task and target that was not refused."""
    statements = []
    routes = main_routes(without_refused(transfer)).groupby(
        ["task", "source", "target"], sort=False
    )
    for (task, source, target), rows in routes:
        if (rows["method"] != CONSTANT).any():
            trained_on = "the other studies" if source == OTHERS else source
            lead = f"Task {task}, trained on {trained_on} and tested on {target}:"
            statements.append(_statement(lead, _route_text(rows)))
    return statements


def site_statements(site_scores: pd.DataFrame) -> list[str]:
    scores = site_scores[(site_scores["metric"] == "roc_auc") & (site_scores["method"] != CONSTANT)]
    if scores.empty:
        return []
    telling = scores[scores["ci_low"] > scores["chance"]]
    if telling.empty:
        text = "no method clearly tells which study a person comes from."
    else:
        values = [
            f"{row.value:.2f} for {method_in_words(row.method)}" for row in telling.itertuples()
        ]
        text = (
            f"the latents of {len(telling)} of the {len(scores)} methods clearly tell which study "
            f"a person comes from. The AUC is {in_words(values, 'and')}."
        )
    return [_statement("The studies themselves:", text)]


def pooled_statements(pooled: pd.DataFrame) -> list[str]:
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
            statements.append(_statement(f"{_SETTINGS[setting]},", text))
    return statements


def refusal_statements(study: Study, of_training: bool = True) -> list[str]:
    """What is not compared, and why. `of_training` includes what only a transfer is refused."""
    refused = refusals(study)
    if not of_training:
        refused = refused[refused["target"] == ""]
    statements = []
    for (task, reason), rows in refused.groupby(["task", "reason"], sort=False):
        targets = in_words(list(rows["target"].unique()), "and") if any(rows["target"]) else ""
        if reason != COINCIDE:
            text = f"too few people of {targets} are left once those are removed who also train."
        elif targets:
            text = (
                "the studies differ so much in it that site and label coincide, or nearly, and a "
                "read-out could learn the site instead. So the conclusions give no score for a "
                f"transfer to {targets}."
            )
        else:
            text = (
                "site and label coincide, or nearly, so a difference between the groups cannot be "
                "told from one between the sites. The studies are not pooled for it."
            )
        statements.append(_statement(f"Refused for {task}:", text))
    if not shared_tasks(study):
        text = (
            "So nothing can be replicated or transferred. If two studies call a task or class by "
            "different names, match them with -p same A=B."
        )
        statements.insert(0, _statement("No two studies share a task.", text))
    return statements


def _of_main_tasks(table: pd.DataFrame) -> pd.DataFrame:
    """Without age and sex, unless there is nothing else."""
    main = table[~table["task"].isin(COVARIATES)]
    return main if len(main) else table


def headlines(study: Study) -> list[str]:
    """A few statements, from the tables that are published so far."""
    replication, transfer, pooled = (
        published(study, name) for name in ("replication", "transfer", "pooled")
    )
    statements = []
    if replication is not None and len(replication):
        by_contrast = replication_statements(_of_main_tasks(replication), in_full=False)
        statements += by_contrast[:_HEADLINE_CONTRASTS]
    if transfer is not None and len(transfer) and len(scored := without_refused(transfer)):
        first_task = scored[scored["task"] == scored["task"].iloc[0]]
        statements += transfer_statements(first_task)[:_HEADLINE_ROUTES]
    if pooled is not None:
        statements += pooled_statements(pooled)
    if replication is not None or transfer is not None:
        statements += refusal_statements(study)
    return statements
