import html

import numpy as np
import pandas as pd
import pytest
import scipy.stats
import statsmodels.formula.api as smf
from groups import GROUP, KINDS, simulated_table

from eegdr_lib import results
from eegdr_lib.data.tasks import Task
from eegdr_lib.evaluation import channel_effects, group_effects
from eegdr_lib.page.finding_wording import findings_html, findings_report

ONE = {"y": "brain"}


def people(n=40, seed=0):
    rng = np.random.default_rng(seed)
    ill = np.arange(n) % 2
    table = pd.DataFrame({"subject": range(n), "label": np.array(GROUP.classes)[ill], "ill": ill})
    table = table.assign(age=rng.normal(60, 9, n) + 5 * ill, sex=rng.choice(["F", "M"], n))
    return table.assign(y=rng.normal(size=n) + 0.1 * table["age"] + ill), rng


def satterthwaite(fit, ill):
    """From the eigenvalues of HC3's quadratic form: the fewer of equal and of class variances."""
    x = fit.model.exog
    to_residuals = np.eye(len(x)) - x @ np.linalg.pinv(x)
    weights = np.linalg.pinv(x)[fit.model.exog_names.index("ill")] / np.diag(to_residuals)
    freedoms = []
    for variances in (np.ones(len(x)), (fit.resid**2).groupby(ill).transform("mean")):
        to_changes = weights[:, None] * to_residuals * np.sqrt(np.array(variances))
        eigenvalues = np.linalg.eigvalsh(to_changes @ to_changes.T)
        freedoms.append(eigenvalues.sum() ** 2 / np.sum(eigenvalues**2))
    return min(freedoms)


def test_it_equals_a_robust_regression_and_repeating_rows_adds_nothing():
    table, _ = people()
    fit = smf.ols("y ~ ill + age + sex", table).fit(cov_type="HC3", use_t=True)
    effect, error = fit.params["ill"], fit.bse["ill"]
    student = scipy.stats.t(satterthwaite(fit, table["ill"]))
    interval = effect + error * np.array(student.interval(0.95))
    expected = [effect, *interval, 2 * student.sf(effect / error)]
    for own in (table, pd.concat([table] * 5, ignore_index=True)):
        row = group_effects(own, GROUP, ONE, ["age", "sex"]).iloc[0]
        assert list(row[["effect", "ci_low", "ci_high", "p_value"]]) == pytest.approx(expected)
        assert (row["contrast"], row["people"]) == ("patient - control", 40)
    slope = group_effects(table, Task("age"), ONE, ["age"])["effect"][0]
    assert slope == pytest.approx(scipy.stats.linregress(table["age"], table["y"]).slope)


def test_people_who_repeat_are_compared_with_themselves():
    table, rng = people()
    table["subject"] //= 2
    table["y"] = 30 * rng.normal(size=20)[table["subject"]] + table["ill"] + rng.normal(0, 0.5, 40)
    row = group_effects(table, GROUP, ONE).iloc[0]
    paired = scipy.stats.ttest_rel(table["y"][1::2], table["y"][::2]).confidence_interval()
    assert row["model"] == "paired" and row["people"] == 20
    assert [row["ci_low"], row["ci_high"]] == pytest.approx(list(paired), abs=0.02)
    row = group_effects(table.drop([1, 3, 5, 6, 8, 10]), GROUP, ONE).iloc[0]
    assert row["model"] == "clustered" and 0.3 < row["ci_low"] < 1 < row["ci_high"] < 1.7


def test_awkward_covariates():
    table, _ = people()
    table.loc[0, "sex"], table.loc[1, "age"], table.loc[2, "sex"] = "o", np.nan, ""
    row = group_effects(table, GROUP, ONE, ["age", "sex"]).iloc[0]
    assert row["people"] == 37 and row["ci_low"] < 1 < row["ci_high"] < 3
    twin = group_effects(table.assign(site=table["label"]), GROUP, ONE, ["site"])
    assert "Nothing can be estimated" in findings_html(twin.assign(interpret="yes"))
    assert group_effects(table.assign(condition=table["label"]), GROUP, ONE)["p_value"][0] < 0.05


def test_a_map_marks_the_planted_channel_and_holds_its_level():
    table, rng = people()
    values = rng.normal(size=(40, 8)) + 2 * np.outer(table["ill"], np.arange(8) == 3)
    effect, p = channel_effects(table, GROUP, values, ["age"])["patient - control"]
    assert list(np.flatnonzero(p < 0.05)) == [3] and effect[3] == pytest.approx(2, abs=0.7)
    aged = (rng.normal(size=(40, 8)) + table[["age"]].to_numpy() for _ in range(100))
    found = [channel_effects(table, GROUP, own, ["age"])["patient - control"][1] for own in aged]
    assert np.mean(np.min(found, axis=1) < 0.05) <= 0.1


def brain_findings(table, covariates=("age",)):
    effects = group_effects(table, GROUP, KINDS, covariates).assign(interpret="yes")
    return effects.set_axis(list(effects["quantity"])), list(results.findings(effects)["quantity"])


def test_simulated_cohorts_show_their_difference_and_no_other():
    rng = np.random.default_rng(0)
    effects, found = brain_findings(simulated_table(rng, delay=0.01))
    assert found[0] == "t0" and effects.at["t0", "ci_low"] < 0.01 < effects.at["t0", "ci_high"]
    effects.loc["t0", "interpret"] = "no"
    text = html.unescape(findings_report(effects))
    assert "ms longer" not in text and "not be interpreted: delay (t0)" in text
    older = simulated_table(rng, years=20)
    assert not brain_findings(older)[1] and "t0" in brain_findings(older, [])[1]
    effects, found = brain_findings(simulated_table(rng, muscle=1))
    assert not found and effects.at["muscle", "p_corrected"] < 1e-6


def test_a_difference_that_muscle_makes_is_said_to_shrink():
    table, rng = people()
    table["muscle"] = 2 * table["ill"] + rng.normal(size=40)
    table["t0"] = table["muscle"] + rng.normal(0, 0.3, 40)
    effects = group_effects(table, GROUP, {"t0": "brain", "muscle": "measurement"})
    assert (
        effects["p_value"][0] < 1e-4 and effects["p_corrected"][0] > 0.05 and effects["shrinks"][0]
    )
    assert "Shrinks" in findings_html(effects.assign(interpret="yes"))
