"""The statistics of a comparison, on simulated arrays."""

import numpy as np
import pandas as pd
import pooled_error_rates as simulation
import pytest
import scipy.stats
from statsmodels.stats.meta_analysis import combine_effects

from eegdr_lib.evaluation import transferring
from eegdr_lib.evaluation.plain_features import plain_features
from eegdr_lib.evaluation.pooling import pool_estimates
from eegdr_lib.evaluation.scores import paired_test


@pytest.mark.parametrize("estimates", [[0.3, 0.35, 0.2], [0.1, 0.9, 2.0]])
def test_pooling_equals_statsmodels(estimates):
    errors = np.array([0.1, 0.3, 0.2])
    ours = pool_estimates(estimates, errors)
    theirs = combine_effects(np.array(estimates), errors**2, method_re="iterated")
    half_width = scipy.stats.t.isf(0.025, 5) * theirs.sd_eff_w_re
    assert ours.interval() == pytest.approx(theirs.mean_effect_re + half_width * np.r_[-1, 1], 1e-4)
    assert ours.error_by_scatter == pytest.approx(theirs.sd_eff_w_re_hksj, 1e-4)
    assert ours.heterogeneity == pytest.approx(max(theirs.i2, 0))
    assert ours.p_heterogeneity == pytest.approx(theirs.test_homogeneity().pvalue)


@pytest.mark.parametrize("studies", [2, 3, 10])
def test_our_interval_holds_where_the_usual_one_is_too_narrow(studies):
    rates = simulation.interval_errors(np.random.default_rng(0), studies, 1, cases=4000)
    assert rates["replication.csv"] <= 0.075 < rates["usual"]
    rates = simulation.interval_errors(np.random.default_rng(0), studies, 5, cases=4000)
    assert rates["pooled.csv"] <= 0.075 < rates["usual"]


def test_each_verdict_and_no_finding_without_an_effect():
    planted = {"both": (1.3, 1.3), "opposite": (1.2, -1.2), "weak": (0.1, 0.1), "one": (2.5, 0)}
    rows = simulation.normal_sites(np.random.default_rng(0), planted, 30).set_index("quantity")
    verdicts = ["replicates", "conflicts", "too few people", "conflicts"]
    assert list(rows["verdict"][list(planted)]) == verdicts
    assert rows.at["both", "ci_low"] < 1.3 < rows.at["both", "ci_high"]
    assert rows.at["opposite", "heterogeneity"] > 0.9 and rows.at["both", "people"] == 153
    null = rows.drop(list(planted))
    assert simulation.excludes(null["ci_low"], null["ci_high"]) <= 0.075
    assert set(null["verdict"]) == {"too few people"}


def test_an_effect_that_a_filter_makes_does_not_replicate():
    rng, tables = np.random.default_rng(0), []
    for size in simulation.SIZES[:2]:
        table = simulation.site_labels(*size)
        table["corner"] = rng.normal(2.0 * (table["group"] == "patient"))
        tables.append(table.assign(t0=rng.normal(table["corner"], 0.3)))
    unaware = simulation.pooled_rows(tables, {"t0": "brain"}).iloc[0]
    aware = simulation.pooled_rows(tables, {"t0": "brain", "corner": "measurement"}).iloc[0]
    assert unaware["verdict"] == "replicates"
    assert aware["verdict"] != "replicates" and aware["shrinks"] and aware["p_corrected"] > 0.05


def test_if_the_filters_differ_everywhere_only_the_timing_replicates():
    rng, tables = np.random.default_rng(0), []
    kinds = {"t0": "brain", "X": "brain", "slow": "measurement"}
    for _ in range(2):
        table = simulation.site_labels(40, 40)
        is_patient = table["group"] == "patient"
        tables.append(table.assign(**{name: rng.normal(1.5 * is_patient) for name in kinds}))
    rows = simulation.pooled_rows(tables, kinds)
    assert list(rows["verdict"]) == ["replicates", "too few people", "replicates"]
    assert list(rows["caution"]) == ["", "may be the recorder", ""]


@pytest.mark.parametrize("auc", [0.5, 0.98])
def test_transfer_intervals_hold_for_76_against_12(auc):
    rates = simulation.transfer_errors(np.random.default_rng(0), 76, 12, auc, cases=80)
    assert max(rates.values()) <= 0.075


def test_a_site_does_not_stand_in_for_the_label():
    rng = np.random.default_rng(0)
    sites = np.repeat([0, 1], 200)
    y = (rng.random(400) < np.where(sites, 0.8, 0.2)).astype(int)
    z = rng.normal(np.c_[y, 6 * sites])  # the brain, and an amplifier
    probes = np.array([[0.5, 3], [1.5, 3], [0.5, 6]])

    def responses(known_sites):
        training = transferring.Training(z, y, np.arange(400), known_sites, 2)
        log_odds = transferring.predict_elsewhere(training, probes)[0][:, 1]
        return log_odds[1:] - log_odds[0]

    to_brain, to_amplifier = responses(sites)
    assert to_brain > 0.3 and abs(to_amplifier) < 0.2 * to_brain
    assert responses(0 * sites)[1] > 0.5  # it does, if the sites are simply joined


def test_site_and_label_coincide():
    sites = np.repeat([0, 1], 30)
    for patients, expected in [((27, 3), True), ((20, 10), False)]:
        y = np.concatenate([np.arange(30) < count for count in patients]).astype(int)
        assert transferring.site_and_label_coincide(y, sites, True) == expected
    assert transferring.site_and_label_coincide(np.arange(60) // 15, sites, True)
    assert transferring.site_and_label_coincide(np.arange(60.0), sites, False)


def test_a_task_that_is_repeated_adds_no_evidence():
    rng, y = np.random.default_rng(0), np.arange(40) % 2
    log_odds = rng.normal(y - 0.5, size=(2, 40))
    one, other = (
        transferring.score_elsewhere(np.c_[-each, each], y, np.arange(40), 0.5).iloc[1].to_dict()
        for each in log_odds
    )
    expected = pd.Series(paired_test(one, other))[["difference", "ci_low", "ci_high"]]
    assert transferring.mean_difference([(one, other)] * 3) == pytest.approx(expected.to_dict())


def test_plain_features_of_known_spectra():
    freqs = np.arange(2, 30.1, 0.25)
    peaked = (1 + 3 * np.exp(-((freqs - 9.3) ** 2))) / freqs
    stepped = np.where(freqs < 8, 10.0, 1.0)
    features = plain_features(np.array([freqs**-1.7, peaked, stepped]), freqs)
    assert features.at[0, "slope"] == pytest.approx(1.7)
    assert features.at[1, "peak_hz"] == pytest.approx(9.3, abs=0.06)
    assert features.at[2, "theta_alpha"] == pytest.approx(10)
    assert list(plain_features(peaked[None, 50:], freqs[50:])) == ["slope"]
