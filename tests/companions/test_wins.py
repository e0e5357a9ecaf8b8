"""A companion wins or loses only by an interval over people."""

import html
from functools import partial

import false_wins
import numpy as np
import pandas as pd
import pytest
import scipy.stats
from chapter_pages import plain_text, table_rows
from sklearn.metrics import f1_score, roc_auc_score

from eegdr_lib import InputError
from eegdr_lib.companions import common
from eegdr_lib.companions.common import against_controls
from eegdr_lib.companions.lfads.lfads_analysis import paired_f1
from eegdr_lib.companions.paired import paired_scores
from eegdr_lib.companions.phase_states.phase_analysis import paired_ratios, state_contrast
from eegdr_lib.companions.seizure_vae.band_means import paired_auc, paired_band_means
from eegdr_lib.companions.seizure_vae.segments import Segments
from eegdr_lib.companions.seizure_vae.vae_analysis import Encoding
from eegdr_lib.data.simulated import write_marked_edf
from eegdr_lib.page import display, show_contest

PEOPLE = np.arange(8)
BASE = np.linspace(0.5, 0.8, 8)
WOBBLE = np.array([1, -1, 2, -2, 1, -1, 0.5, -0.5]) / 100


def contest(values, people=PEOPLE, metric="r", **options):
    paired = paired_scores(values, people, **options)
    return against_controls(paired.overall.to_frame(metric).T, ["error"], {metric: paired})


@pytest.fixture
def page_text(monkeypatch):
    def text(table):
        shown = []
        monkeypatch.setattr(display, "display", lambda content: shown.append(content.data))
        show_contest("It", table)
        return html.unescape("".join(shown))

    return text


def test_the_interval_is_the_paired_t_test_of_people_however_many_rows_they_have():
    model, control = np.random.default_rng(0).normal(size=(2, 8, 50))
    values = {"model": model.ravel(), "control": control.ravel()}
    row = contest(values, np.repeat(PEOPLE, 50)).iloc[0]
    expected = scipy.stats.ttest_rel(model.mean(axis=1), control.mean(axis=1)).confidence_interval()
    assert [row["difference_low"], row["difference_high"]] == pytest.approx(list(expected))
    assert (row["unit"], row["units"]) == ("subject", 8)


@pytest.mark.parametrize(("metric", "sign"), [("r", 1), ("error", -1)])
@pytest.mark.parametrize(
    ("controls", "verdict", "decided_by", "words"),
    [
        ({"far": WOBBLE - 0.2, "near": WOBBLE - 0.1}, "wins", "near", "beats"),
        ({"far": WOBBLE - 0.2, "near": WOBBLE - 0.001}, "cannot tell", "near", "cannot tell"),
        (
            {"erratic": 40 * WOBBLE - 0.2, "near": WOBBLE - 0.1},
            "cannot tell",
            "erratic",
            "cannot tell",
        ),
        ({"erratic": 40 * WOBBLE + 0.2, "ahead": WOBBLE + 0.1}, "loses", "ahead", "loses"),
        ({"same": 0}, "cannot tell", "same", "cannot tell"),
        ({"rounded": -1e-9}, "cannot tell", "rounded", "cannot tell"),
    ],
)
def test_a_win_needs_every_control_and_a_loss_one(
    metric, sign, controls, verdict, decided_by, words, page_text
):
    values = {"model": BASE} | {name: BASE + sign * gap for name, gap in controls.items()}
    table = contest(values, metric=metric)
    row = table.iloc[0]
    assert (row["verdict"], row["control_name"]) == (verdict, decided_by)
    assert row["wins"] == (verdict == "wins")
    text = page_text(table)
    assert text.count("<strong>") == 1 and f"<strong>{words}</strong>" in text
    assert "8 held-out subjects" in text


def test_a_contest_is_one_sentence_and_a_table_with_names_for_people(page_text):
    gaps = {"mean_pcc": -0.1, "decoding_f1": -0.2, "mean_lorenz_r2": 0.1, "mine": 0}
    tables = [
        contest({"model": BASE, "pca": BASE + WOBBLE + gap}, metric=metric)
        for metric, gap in gaps.items()
    ]
    text = page_text(pd.concat(tables))
    assert (
        "It beats every control in 2 of 4 measures, loses to a control in 1 and may be better or "
        "worse than a control in 1, where we cannot tell."
    ) in plain_text(text)
    _, first, _, _, last = table_rows(text)
    low, high = scipy.stats.ttest_1samp(0.1 - WOBBLE, 0).confidence_interval()
    assert first[:5] == ["correlation of copy and original", "wins", "0.65", "PCA", "0.55"]
    assert first[5:] == [f"+0.1 ({low:+.2g} to {high:+.2g})", "mean_pcc"]
    assert last[:2] == ["mine", "cannot tell"]


def test_the_released_call_keeps_its_columns_and_claims_nothing(page_text):
    scores = pd.DataFrame({"model": [0.99, 3], "a": [0.1, 2], "b": [0.2, 1]}, ["r", "error"])
    table = against_controls(scores, ["error"])
    released = table.iloc[:, :5]
    assert list(released) == ["metric", "value", "control", "control_name", "wins"]
    assert released.to_numpy().tolist() == [
        ["r", 0.99, 0.2, "b", False],
        ["error", 3, 1, "b", False],
    ]
    for shown in (table, released.assign(wins=[True, False])):
        text = page_text(shown)
        assert "no interval is known" in text and "beats" not in text and "loses" not in text


def test_too_few_people_give_no_interval(page_text):
    ahead = {"model": BASE + 0.3 + WOBBLE, "control": BASE}
    one_person = contest(ahead, np.zeros(8))
    one_with_seizures = contest(ahead, classes=PEOPLE == 0)
    two_who_agree = contest({"model": np.ones(8), "control": np.full(8, 0.75)}, PEOPLE % 2)
    for table in (one_person, one_with_seizures, two_who_agree):
        assert table["difference_low"].isna().all() and not table["wins"].any()
        assert "more held-out subjects" in page_text(table)
    assert "3 held-out subjects" in page_text(contest(ahead, PEOPLE % 3))


def test_paired_scores_of_other_figures_are_refused():
    paired = paired_scores({"model": BASE, "control": BASE / 2}, PEOPLE)
    with pytest.raises(InputError, match="paired scores of r"):
        against_controls(pd.DataFrame({"model": 0.1, "control": 0.9}, ["r"]), paired={"r": paired})


def test_scores_without_a_person_are_those_of_the_others():
    rng = np.random.default_rng(0)
    people = np.repeat([0, 1, 2], [12, 30, 18])
    truth = rng.integers(3, size=60)
    guesses = rng.integers(4, size=(2, 60))  # with ties, and a class that is never true
    others = people != 1

    auc = paired_auc({"model": guesses}, truth == 0, people)
    expected = [roc_auc_score(truth[others] == 0, band[others]) for band in guesses]
    assert auc.without_unit.at[1, "model"] == pytest.approx(np.mean(expected))

    runs, f1 = paired_f1({"model": guesses}, truth, people)
    macro_f1 = partial(f1_score, average="macro")
    assert list(runs["f1"]) == pytest.approx([macro_f1(truth, seed) for seed in guesses])
    expected = [macro_f1(truth[others], seed[others]) for seed in guesses]
    assert f1.without_unit.at[1, "model"] == pytest.approx(np.mean(expected))

    z = rng.normal(size=(60, 4))
    for states in (truth, people):  # several states in a person, and one each
        ratios = paired_ratios({"model": z}, states, people)
        contrast = state_contrast(z[others], states[others], people[others], 0)
        expected = contrast["within_state_distance"] / contrast["between_state_distance"]
        assert ratios.without_unit.at[1, "model"] == pytest.approx(expected)


def test_files_of_unknown_people_give_no_interval():
    rng = np.random.default_rng(0)
    signals = rng.normal(size=(16, 2, 20))
    segments = Segments(
        signals, np.arange(16) < 8, np.tile(PEOPLE, 2), np.ones(16, bool), "subject", None, []
    )
    encodings = {("pca", "theta"): Encoding(None, signals[:, 0, 5:15])}
    scores = {("pca", "theta"): {"logistic": segments.seizure, "knn": ~segments.seizure}}
    paired = paired_band_means(segments, encodings, scores, ["theta"])
    assert [metric.overall["pca"] for metric in paired.values()] == pytest.approx([1, 1, 0])
    segments.split_by = "file"
    assert paired_band_means(segments, encodings, scores, ["theta"]) == {}


@pytest.mark.parametrize(
    ("labels", "known"),
    [
        ("file,group\na.edf,x\nb.edf,y", False),
        ("file,subject\na.edf,p1\nb.edf,", False),
        ("file,subject\na.edf,a\nb.edf,b", True),
    ],
)
def test_people_are_known_only_if_the_user_names_them(tmp_path, labels, known):
    rng = np.random.default_rng(0)
    for name in "ab":
        write_marked_edf(tmp_path / f"{name}.edf", rng.normal(0, 1e-5, (1, 256)), 128, ["Cz"], "X")
    (tmp_path / "labels.csv").write_text(labels, encoding="utf-8")
    cohort = common.labelled_recordings(tmp_path)
    assert common.all_name_a_subject(cohort, cohort.recordings) == known


@pytest.mark.parametrize(("metric", "people"), [(false_wins.mean, 3), (false_wins.auc, 5)])
def test_an_equally_good_model_seldom_wins_and_a_much_better_one_does(metric, people):
    equal = false_wins.contests(metric, people, unequal=True, lead=0, cases=100)
    assert equal["wins"].mean() <= 0.075 < 0.35 < np.mean(equal["difference"] > 0)
    better = false_wins.contests(metric, 12, unequal=False, lead=3, cases=10)
    assert better["wins"].mean() >= 0.8
