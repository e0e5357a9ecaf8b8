from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from sklearn import metrics
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.linear_model import Ridge

from eegdr_lib.data.tasks import Task
from eegdr_lib.evaluation import confounds, linear, mlp, scores
from eegdr_lib.evaluation.folds import permuted_labels, subject_folds
from eegdr_lib.evaluation.scores import Predictions
from eegdr_lib.evaluation.validation import Lesson
from eegdr_lib.nn.training import validation_subjects

SUBJECTS = np.arange(200) // 10


def by_mlp(*data):
    return mlp.predict_mlp(Lesson(*data), mlp.Search(1, 15))


def predictions(truth, predicted, subjects=SUBJECTS):
    return Predictions(truth, predicted, np.zeros(len(truth)), subjects, subjects, 0 * subjects)


@pytest.mark.parametrize("classes", [2, 4])
def test_classification_metrics_against_scikit_learn(classes):
    rng = np.random.default_rng(0)
    truth = rng.integers(classes, size=200)
    votes = rng.integers(1, 4, (200, classes)) + np.eye(classes)[truth]  # with many ties
    p = votes / votes.sum(axis=1, keepdims=True)
    found = scores.metrics(predictions(truth, p))
    for name in ("accuracy", "balanced_accuracy"):
        expected = getattr(metrics, f"{name}_score")(truth, p.argmax(axis=1))
        assert found[name] == pytest.approx(expected)
    given = p[:, 1] if classes == 2 else p
    assert found["roc_auc"] == pytest.approx(metrics.roc_auc_score(truth, given, multi_class="ovr"))


def test_auc_ignores_the_scale_of_each_fold():
    truth, fold = np.arange(200) % 2, SUBJECTS % 2
    score = 0.1 * truth + 0.5 * fold
    p = replace(predictions(truth, np.c_[1 - score, score]), fold=fold)
    assert scores.metrics(p)["roc_auc"] == 1 and metrics.roc_auc_score(truth, score) == 0.75


def test_regression_metrics_and_chance():
    truth, noise = np.random.default_rng(0).normal(size=(2, 200))
    p = predictions(truth, truth + noise)
    assert scores.metrics(p)["mae"] == pytest.approx(
        metrics.mean_absolute_error(truth, p.predicted)
    )
    assert scores.metrics(p)["r2"] == pytest.approx(metrics.r2_score(truth, p.predicted))
    assert scores.chance(p)["mae"] == pytest.approx(np.abs(truth).mean())


def test_with_one_fold_the_interval_is_wilsons_however_many_epochs_a_subject_has():
    truth, p = np.arange(80) % 2, np.random.default_rng(0).dirichlet([1, 1], 80)
    once = scores.score_table(predictions(truth, p, np.arange(80))).drop(columns="influence")
    rows = np.repeat(np.arange(80), 25)
    repeated = scores.score_table(predictions(truth[rows], p[rows], rows))
    pd.testing.assert_frame_equal(once, repeated[once.columns])
    wilson = scipy.stats.binomtest(sum(p.argmax(axis=1) == truth), 80).proportion_ci(
        method="wilson"
    )
    np.testing.assert_allclose(once.loc[0, ["ci_low", "ci_high"]].astype(float), wilson, atol=0.005)


def test_holm_by_hand():
    corrected = scores.holm(np.array([0.04, 0.01, 0.03, 0.5]))
    np.testing.assert_allclose(corrected, [0.09, 0.04, 0.09, 0.5])


def test_the_paired_test_of_errors_is_scipys():
    truth, *noises = np.random.default_rng(0).normal(size=(3, 200))
    tables = [scores.score_table(predictions(truth, truth + own, np.arange(200))) for own in noises]
    found = scores.paired_test(*(table.iloc[0] for table in tables))
    assert found["p_value"] == pytest.approx(
        scipy.stats.ttest_rel(*np.abs(noises)).pvalue, abs=0.02
    )


@pytest.mark.parametrize("seed", range(5))
def test_folds_hold_out_each_subject_once_and_are_stratified(seed):
    rng = np.random.default_rng(seed)
    subjects = np.repeat(np.arange(23), rng.integers(1, 9, 23))
    ill = (rng.random(23) < 0.4)[subjects]
    epochs = pd.DataFrame({"subject": subjects, "split": "", "group": np.where(ill, "ill", "well")})
    held_out = subject_folds(epochs, [Task("group", ("ill", "well"))], 5, seed)
    assert (held_out.sum(axis=0) == 1).all()
    assert not any(set(subjects[fold]) & set(subjects[~fold]) for fold in held_out)
    assert np.ptp([len(set(subjects[fold & ill])) for fold in held_out]) <= 1
    aside = validation_subjects(subjects, 0.15, seed)
    assert aside.any() and not set(subjects[aside]) & set(subjects[~aside])


def test_the_linear_read_out_against_scikit_learn():
    rng = np.random.default_rng(0)
    x, y = rng.normal(1, 1, (50, 6)), rng.normal(size=50)
    axes = linear.Linear(x, np.arange(50), np.arange(50)).whole
    ours = axes.outputs(y[None], 0, axes.project(x[:5]), np.array([0.3]))
    np.testing.assert_allclose(ours.ravel(), Ridge(0.3 * 50).fit(x, y).predict(x[:5]))
    classes = np.arange(50) % 2
    ours = axes.outputs(classes[None], 2, axes.project(x), np.array([0.0]))[0, :, 0].argmax(axis=0)
    np.testing.assert_array_equal(ours, LinearDiscriminantAnalysis().fit(x, classes).predict(x))


def test_both_read_outs_give_a_rare_class_its_due():
    rng = np.random.default_rng(0)
    y = (np.arange(3000) % 10 == 0).astype(int)
    x = (rng.normal(size=(3000, 4)) + 0.5 * y[:, None]).astype(np.float32)
    data = x[:1000], y[:1000], np.arange(1000) // 10, x[1000:], 2
    for found in (linear.predict_linear(*data), by_mlp(*data)):
        assert (
            metrics.balanced_accuracy_score(y[1000:], found.argmax(axis=1)) > 0.62
        )  # at most 0.69


def test_the_mlp_learns_what_a_line_cannot():
    x = np.random.default_rng(0).normal(size=(2400, 2)).astype(np.float32)
    y, subjects = (x[:, 0] * x[:, 1] > 0).astype(int), np.arange(2000) // 20
    data = x[:2000], y[:2000], subjects, x[2000:], 2
    assert np.mean(linear.predict_linear(*data).argmax(axis=1) == y[2000:]) < 0.65
    assert np.mean(by_mlp(*data).argmax(axis=1) == y[2000:]) > 0.9
    ages = 50 + 10 * np.abs(x[:, 0])
    predicted = by_mlp(x[:2000], ages[:2000], subjects, x[2000:], 0)
    assert metrics.r2_score(ages[2000:], predicted) > 0.8


@pytest.mark.parametrize("classes", [0, 2, 3])
def test_the_sums_for_permutations_are_those_of_the_terms(classes):
    rng = np.random.default_rng(0)
    truths = rng.integers(classes or 9, size=(3, 200))
    votes = rng.integers(1, 4, (3, 200, classes)) if classes else rng.normal(size=(3, 200))
    predicted = votes / votes.sum(axis=2, keepdims=True) if classes else votes
    truths = truths if classes else np.array([rng.permutation(truths[0]) for _ in truths])
    many = Predictions(truths, predicted, *[np.zeros(200, int)] * 4)
    for name, sums in scores.summed_terms(many, truths[0].mean()).items():
        each = [scores.metrics(predictions(*own))[name] for own in zip(truths, predicted)]
        ratios = scores.mean_ratio(*sums)
        np.testing.assert_allclose(1 - ratios if name == "r2" else ratios, each)


def test_labels_are_permuted_between_or_within_subjects():
    subjects = np.repeat(np.arange(8), 2)
    y = np.array([0, 0, 1, 1, 0, 0, 1, 1, 0, 0, 1, 1, 0, 1, 1, 0])
    shuffled = permuted_labels(y, subjects, 200, 0).reshape(200, 8, 2)
    assert (shuffled[:, :6, 0] == shuffled[:, :6, 1]).all() and (
        shuffled[:, 6:].sum(axis=2) == 1
    ).all()
    assert 0.3 < shuffled[:, 0, 0].mean() < 0.7 and 0.3 < shuffled[:, 7, 0].mean() < 0.7


def test_regressing_out_uses_training_rows_only():
    rng = np.random.default_rng(0)
    nuisance, training = rng.normal(size=(100, 1)), np.arange(100) < 70
    z = 3 * nuisance + rng.normal(size=(100, 2))
    left = confounds.regress_out(z, nuisance, training)
    assert abs(np.corrcoef(left[training, 0], nuisance[training, 0])[0, 1]) < 1e-9
    z[~training] += 50 * nuisance[~training]
    np.testing.assert_allclose(
        confounds.regress_out(z, nuisance, training)[training], left[training]
    )
