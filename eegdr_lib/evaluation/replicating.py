"""Whether an effect replicates: pools each study's own `group_effects`, and gives a verdict.

People of different studies are never compared with each other, so what sets a whole study apart,
such as its amplifier, is no effect. The pooled p-value tests that no study has the effect.

An effect "replicates" if that p-value survives correction, and if the other studies still show the
effect when any one is left out. It "conflicts" if the studies differ beyond chance, and one speaks
against the rest. Otherwise there are "too few people". If a measurement term differs between the
groups, in any study or pooled, the effect must also hold with those terms adjusted for.

The fitted terms are noisy and know only some filters, so adjusting leaves part of a filter's
effect. If a filter's difference itself replicates, only the timing of the rhythms can be trusted:
a smooth filter changes the heights in a spectrum, and hardly where its peaks lie.
"""

import numpy as np
import pandas as pd
import scipy.stats

from eegdr_lib.evaluation.effects import DISTORTING, LEVEL, SHRUNK, holm_without_nan
from eegdr_lib.evaluation.pooling import combined_z, error_of_interval, pool_estimates, signed_z

POOLED = "pooled"  # in the column `study`
REPLICATES, CONFLICTS, TOO_FEW = "replicates", "conflicts", "too few people"
MAY_BE_RECORDER = "may be the recorder"  # in the column `caution`
FILTER_TERMS = ("corner", "order", "slow")
_TIMING = ("t0", "peak_hz")
_SHOWN_Z = scipy.stats.norm.isf(LEVEL)  # one-sided, since the pooled effect sets the direction
_KEYS = ["contrast", "quantity"]


def _with_errors(effects: pd.DataFrame) -> pd.DataFrame:
    """The rows that can be pooled, with what pooling needs of each."""
    effects = effects.assign(error=error_of_interval(effects["ci_low"], effects["ci_high"]))
    effects = effects[(effects["error"] > 0) & (effects["standardised"].abs() > 0)]
    effects = effects[effects.groupby(_KEYS)["study"].transform("size") > 1]
    spread = effects["effect"] / effects["standardised"]
    z_adjusted = signed_z(effects["effect_adjusted"], effects["p_adjusted"])
    return effects.assign(
        spread=spread,
        z=signed_z(effects["effect"], effects["p_value"]),
        z_adjusted=np.nan_to_num(z_adjusted),  # a study that cannot adjust gives no support
        z_weight=spread / effects["error"],  # it grows with the root of the groups' sizes
    )


def _two_sided(z: np.ndarray) -> float:
    return float(2 * scipy.stats.norm.sf(abs(z)))


def _holds_without_any_one(z: np.ndarray, weights: np.ndarray, direction: float) -> bool:
    weights_without_each = weights * (1 - np.eye(len(weights)))
    return bool(np.all(direction * combined_z(z, weights_without_each) > _SHOWN_Z))


def _pooled_row(studies: pd.DataFrame) -> dict[str, object]:
    """From the studies' rows for one contrast and quantity."""
    effect, low, high, z, z_adjusted, z_weight = (
        studies[["effect", "ci_low", "ci_high", "z", "z_adjusted", "z_weight"]].to_numpy(float).T
    )
    pooled = pool_estimates(effect, studies["error"])
    ci_low, ci_high = pooled.interval()
    cautious_low, cautious_high = pooled.cautious_interval()
    spread = pooled.weights @ studies["spread"]
    direction = np.sign(pooled.estimate)
    common_effect = np.average(effect, weights=studies["error"] ** -2)
    dissents = (np.sign(common_effect) * z < _SHOWN_Z) & (
        (common_effect < low) | (common_effect > high)
    )
    return {
        **studies.iloc[0][["task", *_KEYS, "kind"]],
        "study": POOLED,
        "effect": float(pooled.estimate),
        "standardised": pooled.estimate / spread,
        "spread": spread,
        "ci_low": ci_low,
        "ci_high": ci_high,
        "cautious_low": cautious_low,
        "cautious_high": cautious_high,
        "p_value": _two_sided(combined_z(z, z_weight)),
        "people": studies["people"].sum(),
        "heterogeneity": float(pooled.heterogeneity),
        "p_heterogeneity": float(pooled.p_heterogeneity),
        "effect_adjusted": pooled.weights @ studies["effect_adjusted"].fillna(0),
        "p_adjusted": _two_sided(combined_z(z_adjusted, z_weight)),
        "holds": _holds_without_any_one(z, z_weight, direction),
        "holds_adjusted": _holds_without_any_one(z_adjusted, z_weight, direction),
        "is_paired": (studies["model"] == "paired").all(),
        "has_dissent": dissents.any(),
        "has_opposites": (low > 0).any() and (high < 0).any(),
    }


def _measurement_differs(table: pd.DataFrame) -> pd.Series:
    """For each row: whether a term differs in its contrast, in any study or pooled."""
    differs = table["quantity"].isin(DISTORTING) & (table["p_value"] < LEVEL / len(DISTORTING))
    return differs.groupby(table["contrast"]).transform("any")


def _corrected(table: pd.DataFrame) -> pd.DataFrame:
    """With `p_corrected` and `shrinks`, as in `group_effects`. Each study is a family of tests."""
    is_in_doubt = table["measurement_differs"] & (table["kind"] != "measurement")
    larger_p = np.maximum(table["p_value"], table["p_adjusted"].fillna(1))
    p_deciding = table["p_value"].mask(is_in_doubt, larger_p)
    p_corrected = p_deciding.groupby(table["study"]).transform(holm_without_nan)
    p_unadjusted = table.groupby("study")["p_value"].transform(holm_without_nan)
    is_smaller = table["effect_adjusted"] / table["effect"] < SHRUNK
    shrinks = is_in_doubt & (p_unadjusted < LEVEL) & (is_smaller | (p_corrected >= LEVEL))
    return table.assign(p_corrected=p_corrected, shrinks=shrinks)


def _verdicts(pooled: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """The columns `verdict` and `caution`."""
    holds, holds_adjusted, has_dissent, has_opposites = (
        pooled[["holds", "holds_adjusted", "has_dissent", "has_opposites"]].to_numpy(bool).T
    )
    studies_differ = holm_without_nan(pooled["p_heterogeneity"]) < LEVEL
    conflicts = (studies_differ & has_dissent) | (
        has_opposites & (pooled["p_heterogeneity"] < LEVEL)
    )
    is_in_doubt = pooled["measurement_differs"] & (pooled["kind"] != "measurement")
    is_not_the_measurement = ~is_in_doubt | (holds_adjusted & ~pooled["shrinks"])
    replicates = (pooled["p_corrected"] < LEVEL) & holds & is_not_the_measurement

    # People who are compared with themselves keep their recorder.
    is_filter = pooled["quantity"].isin(FILTER_TERMS) & ~pooled["is_paired"].astype(bool)
    filter_replicates = (is_filter & replicates).groupby(pooled["contrast"]).transform("any")
    is_height = (pooled["kind"] != "measurement") & ~pooled["quantity"].isin(_TIMING)
    may_be_filter = replicates & filter_replicates & is_height
    verdicts = np.select([conflicts, replicates & ~may_be_filter], [CONFLICTS, REPLICATES], TOO_FEW)
    return verdicts, np.where(pooled["shrinks"] | may_be_filter, MAY_BE_RECORDER, "")


def pool_effects(effects: pd.DataFrame) -> pd.DataFrame:
    """One task's effects in each study, each followed by the pooled one with its verdict.

    `effects` has the rows of `group_effects` with a column `study`. An effect that fewer than two
    studies can estimate is left out.
    """
    effects = _with_errors(effects).reset_index(drop=True)
    if effects.empty:
        return effects
    pooled_rows = [_pooled_row(studies) for _, studies in effects.groupby(_KEYS, sort=False)]
    table = pd.concat([effects, pd.DataFrame(pooled_rows)], ignore_index=True)
    table = _corrected(table.assign(measurement_differs=_measurement_differs(table)))
    table.loc[table["kind"] == "measurement", ["effect_adjusted", "p_adjusted"]] = np.nan
    is_pooled = table.index >= len(effects)
    table[["verdict", "caution"]] = ""
    table.loc[is_pooled, ["verdict", "caution"]] = np.column_stack(_verdicts(table[is_pooled]))
    order = table.groupby(_KEYS, sort=False).ngroup().argsort(kind="stable")
    return table.iloc[order].reset_index(drop=True)
