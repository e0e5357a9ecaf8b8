"""How fitted quantities differ with a label, with people as the unit.

A quantity is a column of a table of fits: a brain parameter, or a measurement term such as muscle
noise. A contrast compares two classes of a task, or is the slope on a numeric label. Each effect
is the label's coefficient in a linear model that also holds the covariates. This module builds
those models, and `jackknife` tests them.
"""

import re
from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.stats

from eegdr_lib.core.errors import require_choice
from eegdr_lib.data.label_columns import column_of_label
from eegdr_lib.data.tasks import CONDITION, Task
from eegdr_lib.evaluation.jackknife import PersonJackknife, correlation_within_people
from eegdr_lib.evaluation.scores import holm

LEVEL = 0.05  # of significance
ALL_PAIRS_UP_TO = 4  # classes; beyond that, each is set against the first
PAIRED_SHARE = 0.8  # if this share of people has both classes, the others are left out
# The measurement terms to adjust for. Not the gain, which trades off with every brain model.
DISTORTING = ("muscle", "floor", "corner", "order", "slow")
SPARE = 10  # degrees of freedom that must be left to adjust for all of those terms
SHRUNK = 2 / 3  # an effect "shrinks" if adjusting leaves less than this share of it
SIGN_FLIPS = 2000  # draws of the maps' bootstrap
COLUMNS = [
    "task", "contrast", "quantity", "kind", "effect", "ci_low", "ci_high", "p_value", "p_corrected",
    "interpret", "standardised", "effect_adjusted", "p_adjusted", "shrinks", "people", "model",
    "covariates",
]  # fmt: skip
# Names of classes that the others are compared with.
_BASELINE = re.compile(
    r"(healthy|normal|control|ctrl|hc|cn|nc|well|rest|baseline|pre|placebo|sham|no|false|a?wake)s?"
    r"( .*)?|.* controls?( group)?|对照"
)


class _Design(NamedTuple):
    x: np.ndarray  # (row, column); the first column is the label
    y: np.ndarray  # (row, quantity)
    people: np.ndarray  # (row,); a person's rows are adjacent
    model: str  # "regression", "paired" or "clustered"; "" if the label does not vary
    spread: np.ndarray  # (quantity,): what an effect is divided by, to standardise it

    @property
    def freedom(self) -> int:
        """Degrees of freedom, counted in people. 0 if the columns are not independent."""
        n_columns = self.x.shape[1]
        if n_columns == 0 or np.linalg.matrix_rank(self.x) < n_columns:
            return 0
        return len(set(self.people)) - n_columns


def is_control_class(name: str) -> bool:
    """Whether a class is named like the one that others are compared with, such as "healthy"."""
    return bool(_BASELINE.fullmatch(name))


def contrasts(task: Task, labels: pd.Series) -> dict[str, pd.Series]:
    """Each contrast's name, and the label as a number for each of the task's `labels`.

    For "b - a" that is 1 in class b, 0 in class a and NaN in others. A class with a name like
    "control" is the one that is subtracted.
    """
    if not task.classes:
        return {f"per unit of {task.name}": labels.astype(float)}
    classes = sorted(task.classes, key=lambda name: not is_control_class(name))
    pairs = list(combinations(classes, 2))
    if len(classes) > ALL_PAIRS_UP_TO:
        pairs = [(classes[0], other) for other in classes[1:]]
    return {f"{b} - {a}": labels.map({a: 0.0, b: 1.0}).astype(float) for a, b in pairs}


def _labels_and_covariates(
    table: pd.DataFrame, task: Task, covariates: Sequence[str], quantities: Sequence[str] = ()
) -> tuple[pd.Series, list[str]]:
    """The task's labels, and the columns of the covariates other than the task itself."""
    task_column = column_of_label(table, task.name, quantities)
    columns = dict.fromkeys(column_of_label(table, name, quantities) for name in covariates)
    for column in (task_column, *columns):
        require_choice("column", column, map(str, table.columns))
    return table[task_column], [column for column in columns if column != task_column]


def _as_numbers(table: pd.DataFrame) -> np.ndarray:
    columns = pd.get_dummies(table, drop_first=True) if table.shape[1] else table
    return columns.to_numpy(float)


def _independent(base: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """`base`, extended by each of the columns that raises its rank."""
    for column in columns.T:
        wider = np.c_[base, column / (np.abs(column).max() + 1e-300)]
        if np.linalg.matrix_rank(wider, 1e-8) > np.linalg.matrix_rank(base, 1e-8):
            base = wider
    return base


def _person_means(
    table: pd.DataFrame, label: pd.Series, y: np.ndarray, covariates: Sequence[str]
) -> tuple[pd.DataFrame, int]:
    """Means of the complete rows by (person, label), and the number of columns of covariates.

    The columns are those of `y`, then the covariates, then the conditions.
    """
    covariate_table = table[list(covariates)].replace("", None)
    complete = (label.notna() & covariate_table.notna().all(axis=1)).to_numpy()
    complete = complete & np.isfinite(y).all(axis=1)
    covariate_columns = _as_numbers(covariate_table[complete])
    condition_columns = _as_numbers(table.loc[complete].filter([CONDITION]).astype(str))
    columns = pd.DataFrame(np.c_[y[complete], covariate_columns, condition_columns])
    keys = [table["subject"].to_numpy()[complete], label.to_numpy()[complete]]
    return columns.groupby(keys).mean(), covariate_columns.shape[1]


def _spread(quantities: pd.DataFrame, x: np.ndarray, binary: bool) -> np.ndarray:
    """The pooled deviation within two classes, or the deviation relative to a numeric label's."""
    if binary:
        class_means = quantities.groupby(x).transform("mean")
        return (quantities - class_means).std(ddof=2).to_numpy()
    return (quantities.std() / x.std(ddof=1)).to_numpy()


def _without_lone_rows(design: _Design) -> _Design:
    """Someone alone in a category says nothing about the label, and has no robust variance."""
    leverage = np.sum(design.x * np.linalg.pinv(design.x).T, axis=1)
    alone = leverage > 1 - 1e-9
    if not alone.any() or alone.all():
        return design
    x = design.x[~alone]
    no_columns = x[:, :0]
    x = np.c_[x[:, 0], _independent(no_columns, x[:, 1:])]
    return design._replace(x=x, y=design.y[~alone], people=design.people[~alone])


def _design(
    table: pd.DataFrame, label: pd.Series, y: np.ndarray, covariates: Sequence[str]
) -> _Design:
    """A row for each person and value of the label; or, if paired, for each person's difference."""
    n_quantities = y.shape[1]
    means, n_covariates = _person_means(table, label, y, covariates)
    people = means.index.get_level_values(0).to_numpy()
    x = means.index.get_level_values(1).to_numpy()
    if len(set(x)) < 2:
        return _Design(np.empty((0, 0)), y[:0], people[:0], "", np.full(n_quantities, np.nan))
    binary = set(x) == {0, 1}
    spread = _spread(means.iloc[:, :n_quantities], x, binary)

    values = means.to_numpy()
    repeated = pd.Index(people).duplicated(keep=False)
    if binary and repeated.sum() / 2 >= PAIRED_SHARE * len(set(people)):
        model = "paired"
        values = values[repeated & (x == 1)] - values[repeated & (x == 0)]
        people = people[repeated & (x == 1)]
        x = np.ones(len(people))  # the effect is the mean difference, so it is the intercept
        intercept = np.empty((len(people), 0))
    else:
        model = "clustered" if repeated.any() else "regression"
        intercept = np.ones((len(x), 1))

    y, covariate_columns, condition_columns = np.split(
        values, [n_quantities, n_quantities + n_covariates], axis=1
    )
    # A condition that only repeats the label is dropped. A covariate that does so is kept, and
    # then nothing can be estimated.
    columns = np.c_[x, _independent(intercept, covariate_columns)]
    columns = _independent(columns, condition_columns)
    return _without_lone_rows(_Design(columns, y, people, model, spread))


def _testable(design: _Design) -> np.ndarray:
    """(quantity,): whether there are enough people, and the quantity varies among them."""
    if design.freedom < 1:
        return np.zeros(design.y.shape[1], bool)
    return np.ptp(design.y, axis=0) > 0


def _effects(design: _Design, names: Sequence[str]) -> pd.DataFrame:
    effect, error, freedom = np.full((3, len(names)), np.nan)
    tested = _testable(design)
    if tested.any():
        y = design.y[:, tested]
        correlation = correlation_within_people(design.x, y, design.people)
        fit = PersonJackknife(design.x, y, design.people, correlation)
        effect[tested], error[tested], freedom[tested] = fit.effect, fit.error, fit.freedom()
    student = scipy.stats.t(freedom)
    half_width = student.isf(LEVEL / 2) * error
    columns = {
        "effect": effect,
        "ci_low": effect - half_width,
        "ci_high": effect + half_width,
        "p_value": 2 * student.sf(np.abs(effect / error)),
        "standardised": effect / design.spread,
    }
    return pd.DataFrame(columns, pd.Index(names, name="quantity"))


def holm_without_nan(p_values: pd.Series) -> pd.Series:
    """Tests that could not be made do not count, and stay NaN."""
    tested = p_values.dropna()
    return pd.Series(holm(tested.to_numpy(float)), tested.index).reindex(p_values.index)


def _contrast_effects(
    table: pd.DataFrame, label: pd.Series, kinds: Mapping[str, str], covariates: list[str]
) -> pd.DataFrame:
    """A row for each quantity. `p_deciding` is the p-value that is to be corrected."""
    design = _design(table, label, table[list(kinds)].to_numpy(float), covariates)
    effects = _effects(design, list(kinds))

    brain = [name for name, kind in kinds.items() if kind == "brain"]
    terms = [name for name in DISTORTING if name in kinds and name not in covariates]
    differing_terms = [name for name in terms if effects.at[name, "p_value"] < LEVEL / len(terms)]
    adjust_for = terms if design.freedom - len(terms) >= SPARE else differing_terms
    adjusted_design = _design(table, label, table[brain].to_numpy(), covariates + adjust_for)
    adjusted = _effects(adjusted_design, brain)

    effects = effects.assign(
        effect_adjusted=adjusted["effect"],
        p_adjusted=adjusted["p_value"],
        p_deciding=effects["p_value"],
        people=len(set(design.people)),
        model=design.model,
        kind=pd.Series(kinds),
    )
    if differing_terms:
        effects.loc[brain, "p_deciding"] = np.maximum(
            effects["p_value"][brain], adjusted["p_value"].fillna(1)
        )
    return effects.reset_index()


def group_effects(
    table: pd.DataFrame, task: Task, kinds: Mapping[str, str], covariates: Sequence[str] = ()
) -> pd.DataFrame:
    """Each quantity's difference between a task's classes, or its slope on a number.

    A person's rows with one label are averaged. Errors come from a jackknife over people, so
    groups may differ in size and variance, and a person may be in several. Holm's correction
    covers all quantities and contrasts of the task. If a measurement term differs, a brain
    quantity must also differ with those terms adjusted for.

    Parameters
    ----------
    table : DataFrame
        From `study.table`.
    task : Task
        From `study.tasks`.
    kinds : {column: "brain" or "measurement"}
        The quantities.
    covariates : list of str
        Labels or other columns to adjust for; people without them are left out. If a label and a
        parameter share a name, it means the label. Conditions are always adjusted for.

    Returns
    -------
    DataFrame
        The rows of groups.csv, but for `interpret`.
    """
    labels, covariates = _labels_and_covariates(table, task, covariates, list(kinds))
    tables = [
        _contrast_effects(table, label, kinds, covariates).assign(contrast=contrast)
        for contrast, label in contrasts(task, labels).items()
    ]
    result = pd.concat(tables, ignore_index=True)
    result["p_corrected"] = holm_without_nan(result["p_deciding"])
    significant_unadjusted = holm_without_nan(result["p_value"]) < LEVEL
    smaller = result["effect_adjusted"] / result["effect"] < SHRUNK
    lost = (result["kind"] == "brain") & (result["p_corrected"] >= LEVEL)
    result["shrinks"] = significant_unadjusted & (smaller | lost)
    return result.assign(task=task.name, covariates=", ".join(covariates)).filter(COLUMNS)


def _lowest_map_p(design: _Design, fit: PersonJackknife) -> np.ndarray:
    """(channel,). The signs of a class of n people all agree in 2 of 2ⁿ draws, so the bootstrap
    cannot show a p-value below that. A lower one needs Student's t, corrected by Bonferroni."""
    is_upper = design.x[:, 0] > design.x[:, 0].mean()
    smaller_class = min(len(set(design.people[is_upper == side])) for side in set(is_upper))
    uncorrected = 2 * scipy.stats.t.sf(np.abs(fit.effect / fit.error), fit.freedom())
    return np.minimum(2.0 ** (1 - smaller_class), len(uncorrected) * uncorrected)


def _map_effects(design: _Design, signs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each channel's effect and corrected p-value. One that does not vary has 0 and 1."""
    tested = _testable(design)
    if not tested.any():
        return np.zeros(len(tested)), np.full(len(tested), np.nan)
    y = design.y[:, tested]
    # One correlation for all channels is steadier than each one's own.
    correlation = correlation_within_people(design.x, y, design.people).mean()
    fit = PersonJackknife(design.x, y, design.people, np.full(y.shape[1], correlation))
    t = fit.flipped_t(signs)
    observed, largest = t[:, :1], t.max(axis=0)
    # In a small cohort many draws repeat the data, and rounding must not make those smaller.
    is_exceeded = largest >= observed * (1 - 1e-9)

    effect, p_values = np.zeros(len(tested)), np.ones(len(tested))
    effect[tested] = fit.effect
    p_values[tested] = np.maximum(is_exceeded.mean(axis=1), _lowest_map_p(design, fit))
    return effect, p_values


def channel_effects(
    table: pd.DataFrame,
    task: Task,
    values: np.ndarray,
    covariates: Sequence[str] = (),
    seed: int = 0,
) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """One quantity's effect at each channel, with p-values that are corrected across channels.

    Each channel's t, with the jackknife's error, is set against the largest t of any channel when
    each person's residuals have their sign flipped at random (MacKinnon et al. 2023).

    Parameters
    ----------
    table, task, covariates
        As for `group_effects`.
    values : ndarray, shape (row, channel)
        Or (row, map, channel) for several maps, each corrected by itself.
    seed : int

    Returns
    -------
    {contrast: (effect, p)}
        Each (channel,), or (map, channel). Without the contrasts that cannot be estimated.
    """
    labels, covariates = _labels_and_covariates(table, task, covariates)
    values = np.asarray(values)
    effects = {}
    for contrast, label in contrasts(task, labels).items():
        design = _design(table, label, values.reshape(len(values), -1), covariates)
        shape = SIGN_FLIPS, len(set(design.people))
        signs = np.random.default_rng(seed).choice([-1.0, 1.0], shape)
        signs[0] = 1  # the data as they are
        maps = np.hsplit(design.y, design.y.shape[1] // values.shape[-1])
        tests = [_map_effects(design._replace(y=y), signs) for y in maps]
        effect, p_values = np.stack(tests, axis=1).reshape(2, *values.shape[1:])
        if not np.isnan(p_values).all():
            effects[contrast] = effect, p_values
    return effects
