"""One person's centile among others, adjusted for age and sex.

A regression gives the value that is usual for an age and a sex, and in a large group also how
widely people of that age vary. The centile is the person's rank among everybody's deviations from
the usual. The new person takes part in the regression like anyone else, so for someone who is drawn
like the others every rank is equally likely, even if the curve is wrong (conformal prediction).
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import rankdata

MIN_PEOPLE = 10  # of known age or sex, to adjust for it
MIN_OF_A_SEX = 3  # people of the person's sex, and as many of another
# From so many people on, the curve over age has so many knots. Below, it is a straight line.
_KNOTS_FROM_PEOPLE = {200: 5, 60: 4, 25: 3}
_MIN_PEOPLE_FOR_SPREAD = 60
_LOWEST_SPREAD = 0.3  # as a share of the mean, so that a line through the spreads stays above 0


class AgeAndSex(NamedTuple):
    age: float = np.nan
    sex: str = ""


class Centiles(NamedTuple):
    values: pd.Series  # for each quantity, the percentage of people with a lower value
    people: int
    ages: tuple[float, float] | None  # the youngest and the oldest of them, if adjusted for age
    is_adjusted_for_sex: bool


def _age_columns(ages: np.ndarray) -> np.ndarray:
    """A natural cubic spline. Its knots lie at quantiles, so it bends where most people are."""
    ages = (ages - ages.mean()) / ages.std()
    n_knots = next((knots for size, knots in _KNOTS_FROM_PEOPLE.items() if len(ages) > size), 2)
    knots = np.unique(np.quantile(ages, np.linspace(0.05, 0.95, n_knots)))
    cubes = np.maximum(ages[:, None] - knots, 0) ** 3
    # These differences are straight beyond the last knot (Hastie et al. 2009, section 5.2.1).
    pieces = (cubes[:, :-1] - cubes[:, -1:]) / (knots[-1] - knots[:-1])
    return np.c_[ages, pieces[:, :-1] - pieces[:, -1:]]


def _deviations(values: np.ndarray, design: np.ndarray) -> np.ndarray:
    """Residuals (person, quantity), scaled so that those at the rarest ages are not too small."""
    inverse = np.linalg.pinv(design)
    leverage = np.sum(design * inverse.T, axis=1, keepdims=True)
    residuals = values - design @ (inverse @ values)
    return residuals / np.sqrt(np.maximum(1 - leverage, 1e-9))


def _over_spread(deviations: np.ndarray, ages: np.ndarray) -> np.ndarray:
    """Each deviation over their mean size at that age, from a line over the ranks of age."""
    design = np.c_[np.ones(len(ages)), rankdata(ages)]
    sizes = np.abs(deviations)
    spread = design @ np.linalg.lstsq(design, sizes)[0]
    return deviations / np.maximum(spread, _LOWEST_SPREAD * sizes.mean(axis=0) + 1e-300)


def _tells_sexes_apart(sexes: pd.Series, sex: str) -> bool:
    known = sexes[sexes != ""]
    n_same = int((known == sex).sum())
    return len(known) >= MIN_PEOPLE and min(n_same, len(known) - n_same) >= MIN_OF_A_SEX


def centiles_among(
    values: pd.Series, people: pd.DataFrame, demographics: pd.DataFrame, person: AgeAndSex
) -> Centiles:
    """The centiles of a person's `values` among `people`, who have a column for each.

    `demographics` has those people's `age` (NaN if unknown) and `sex` ("" if unknown). Each is
    adjusted for if the person has it, and enough of the people do.
    """
    ages = demographics["age"].dropna()
    uses_age = np.isfinite(person.age) and len(ages) >= MIN_PEOPLE and ages.nunique() > 2
    if uses_age:
        people, demographics = people.loc[ages.index], demographics.loc[ages.index]
    uses_sex = _tells_sexes_apart(demographics["sex"], person.sex)

    compared = np.vstack([people[values.index], values]).astype(float)  # the person comes last
    all_ages = np.r_[demographics["age"], person.age]
    columns = [np.ones((len(compared), 1))]
    if uses_age:
        columns.append(_age_columns(all_ages))
    if uses_sex:
        sexes = pd.Series([*demographics["sex"], person.sex])
        columns.append(pd.get_dummies(sexes, drop_first=True).to_numpy(float))
    if uses_age or uses_sex:
        compared = _deviations(compared, np.hstack(columns))
    if uses_age and len(people) >= _MIN_PEOPLE_FOR_SPREAD:
        compared = _over_spread(compared, all_ages)

    others, of_person = compared[:-1], compared[-1]
    centiles = 100 * np.mean((others < of_person) + (others == of_person) / 2, axis=0)
    age_range = (ages.min(), ages.max()) if uses_age else None
    return Centiles(pd.Series(centiles, values.index), len(people), age_range, uses_sex)
