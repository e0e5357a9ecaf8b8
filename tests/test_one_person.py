"""One new person: predictions, centiles for an age and a sex, and recordings that lack channels."""

import html
import re

import numpy as np
import one_person
import pandas as pd
import pytest
import scipy.signal
from helpers import eeg, modification_times, spectral_study, write_edf
from scipy.stats import norm

from eegdr_lib import InputError, Study
from eegdr_lib.building import cli
from eegdr_lib.core.spectra import CHANNELS
from eegdr_lib.evaluation.norms import AgeAndSex, centiles_among
from eegdr_lib.study.fewer_channels import ChannelChoice, ComparableCohort
from eegdr_lib.study.readouts import Readout, scored

pytestmark = pytest.mark.xdist_group("one person")
FREQS = one_person.FREQS
SITES = list(CHANNELS[-6:])


@pytest.fixture(scope="module", autouse=True)
def _few_draws():
    with pytest.MonkeyPatch.context() as patched:
        patched.setattr("eegdr_lib.study.fold_latents.DRAWS", 1)
        yield


def _spectra(rng, is_ill, ages):
    """(person, channel, freq). The peak falls with age and illness, and is largest at the back."""
    peaks = (12 - 0.04 * ages - 3.5 * is_ill)[:, None, None]
    heights = np.array([1, 1, 1, 1, 8, 8])[:, None]
    power = 30 / FREQS**1.5 + heights * np.exp(-((FREQS - peaks) ** 2) / 3)
    return power * rng.lognormal(0, 0.15, power.shape)


def _write_spectra(path, psd, names, without=()):
    keys = pd.MultiIndex.from_product([names, SITES], names=["subject", "channel"])
    table = pd.DataFrame(psd.reshape(len(keys), -1), keys, FREQS)
    table.drop(list(without)).to_csv(path)
    return path


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    rng, number = np.random.default_rng(0), np.arange(30)
    labels = pd.DataFrame({"subject": [f"s{n}" for n in number], "age": 20 + 2 * number})
    labels["ill"] = np.where(number % 2, "yes", "no")
    labels["sex"] = np.where(number // 2 % 2, "f", "m")
    psd = _spectra(rng, number % 2, labels["age"].to_numpy())
    study = Study.from_spectra(
        tmp_path_factory.mktemp("study"), psd, FREQS, labels, SITES, "linear"
    )
    study.extract_all({"pca_pc": {}, "ctm_map_avg": {}})
    return study


@pytest.fixture
def newcomers(tmp_path):
    """An ill person of 50 who lacks two channels, and a well one of 70."""
    psd = _spectra(np.random.default_rng(1), np.array([1, 0]), np.array([50, 70]))
    return _write_spectra(tmp_path / "new.csv", psd, ["a", "b"], [("a", "O1"), ("a", "O2")])


def test_predictions_come_with_the_score_of_scores_csv(study, newcomers):
    before = modification_times(study.path, "**/*")
    with pytest.warns(UserWarning, match="a: It lacks the study's channels O1, O2.*4 shared"):
        ill, age = (study.predict(newcomers, "pca_pc", task) for task in ("ill", "age"))
    assert modification_times(study.path, "**/*") == before
    assert list(ill["recording"]) == ["a", "b"] and list(ill["prediction"]) == ["yes", "no"]
    np.testing.assert_allclose(ill["probability_yes"] + ill["probability_no"], 1)
    np.testing.assert_allclose(age["prediction"], [50, 70], atol=15)
    assert ill["beats_chance"].all()
    scores = scored(study, ["pca_pc"], Readout(), [study.tasks["age"]])
    stored = scores.query("level == 'subject' and metric == 'r2'")[["value", "ci_low", "ci_high"]]
    np.testing.assert_allclose(age[["score", "ci_low", "ci_high"]][1:], stored)


def test_predict_warns_of_the_studys_own_and_refuses_too_few_channels(study, tmp_path):
    psd = 1e12 * study.epochs["psd"].values[3:4]
    with pytest.warns(UserWarning, match="one of the study's own recordings, s3"):
        study.predict(_write_spectra(tmp_path / "a.csv", psd, ["x"]), "pca_pc", "ill")
    few = _write_spectra(tmp_path / "b.csv", psd, ["x"], [("x", name) for name in SITES[:3]])
    with pytest.raises(InputError, match="it has 3 of them, and 4 are needed"):
        study.predict(few, "pca_pc", "ill")
    with pytest.raises(InputError, match="Unknown task"):
        study.predict(few, "pca_pc", "il")


def test_probabilities_are_nearer_the_truth_than_uncalibrated_ones(tmp_path):
    table = one_person.new_peoples_probabilities(tmp_path, np.random.default_rng(0), 1, 240, 3000)
    errors = {
        version: one_person.calibration_error(table[version], table["truth"])
        for version in ("calibrated", "uncalibrated")
    }
    assert errors["calibrated"] < 0.06 < errors["uncalibrated"]
    assert np.mean((table["calibrated"] - table["truth"]) ** 2) < 0.9 * table["truth"].var()


def test_a_study_of_signals_is_referenced_to_the_shared_channels(tmp_path):
    signals = spectral_study(tmp_path / "study", subjects=6, each=1, channels=SITES)
    kept = signals.epochs["signal"].values[:, :4]
    freqs, psd = scipy.signal.welch(kept - kept.mean(axis=1, keepdims=True), 128, nperseg=512)
    expected = 10 * np.log10(psd.mean(axis=1)[:, (freqs >= 1) & (freqs <= 45)])
    cohort = ComparableCohort(signals, ChannelChoice(("O1", "O2"), is_referenced_anew=True))
    np.testing.assert_allclose(cohort.epoch_spectra, expected, atol=1e-3)
    signals.extract("riemann")
    with pytest.raises(InputError, match=r"riemann has learned from all .* lacks O1, O2"):
        cohort.latents("riemann")


def test_a_tenth_fall_outside_at_every_age_only_if_adjusted():
    """Ages are skewed, and the young both differ most and vary most."""
    rng = np.random.default_rng(0)
    ages = np.minimum(np.round(5 + rng.lognormal(2.1, 0.7, 150)), 44)
    sexes = rng.choice(["F", "M"], len(ages))
    usual = -12 * np.exp(-(ages - 6) / 5) + 2 * (sexes == "M")
    noise = rng.normal(size=(len(ages), 20))
    people = pd.DataFrame(usual[:, None] + (0.7 + 6 / ages[:, None]) * noise)
    demographics = pd.DataFrame({"age": ages, "sex": sexes})

    def centiles(n, person):
        return centiles_among(people.loc[n], people.drop(n), demographics.drop(n), person).values

    adjusted = np.array([centiles(n, AgeAndSex(ages[n], sexes[n])) for n in people.index])
    youngest, oldest = ages <= np.quantile(ages, 0.2), ages >= np.quantile(ages, 0.8)
    for rows in (youngest, oldest, ages > 0):
        assert np.mean(np.abs(adjusted[rows] - 50) > 45) == pytest.approx(0.1, abs=0.035)
    assert np.abs(adjusted - 100 * norm.cdf(noise)).mean() < 6
    unadjusted = np.array([centiles(n, AgeAndSex()) for n in people.index[youngest]])
    assert np.mean(np.abs(unadjusted - 50) > 45) > 0.15 and unadjusted.mean() < 25


@pytest.mark.parametrize(
    ("ages", "sexes", "person", "expected"),
    [
        (range(12), "FM" * 6, AgeAndSex(5, "F"), (12, (0, 11), True)),
        (range(12), "FM" * 6, AgeAndSex(sex="F"), (12, None, True)),
        (range(12), "FM" * 6, AgeAndSex(5, "2"), (12, (0, 11), False)),
        ([*range(11), np.nan], "F" * 12, AgeAndSex(5, "F"), (11, (0, 10), False)),
        ([np.nan] * 12, [""] * 12, AgeAndSex(5, "F"), (12, None, False)),
    ],
)
def test_only_what_both_sides_have_is_adjusted_for(ages, sexes, person, expected):
    people = pd.DataFrame({"X": np.random.default_rng(0).normal(size=12)})
    demographics = pd.DataFrame({"age": list(ages), "sex": list(sexes)})
    centiles = centiles_among(pd.Series({"X": 50.0}), people, demographics, person)
    assert centiles[1:] == expected and centiles.values["X"] == 100


@pytest.fixture
def apply(monkeypatch, tmp_path, study):
    """`eegdr apply`, without its simulations and figures. Gives the status."""
    monkeypatch.setattr("eegdr_lib.building.applied_page.interpretable", lambda *_, **__: "yes")
    monkeypatch.setattr("eegdr_lib.building.applied_page.figure_html", lambda draw, title: title)
    command = ["apply", str(study.path), "--out", str(tmp_path / "out")]
    return lambda *arguments: cli.main([*command, *map(str, arguments)])


def _text(page):
    return html.unescape(re.sub("<[^>]*>", " ", page.read_text("utf-8").partition("<body")[2]))


def test_apply_says_what_it_compared_and_adjusted_for(apply, study, newcomers, tmp_path):
    signal = write_edf(tmp_path / "c_rest.edf", eeg(12)[-5:], CHANNELS[-5:])
    (tmp_path / "labels.csv").write_text("Subject;Age;Gender\na;50;female\nb;95;\n")
    assert apply(newcomers, signal, "--labels", tmp_path / "labels.csv") == 0
    a, b, c = (_text(tmp_path / f"out/{name}.html") for name in ("a", "b", "c_rest"))
    assert "compared on the 4 shared channels" in a and "shared channels" not in b
    assert f"lacks the study's channels {SITES[0]}." in c and "The labels give no age" in c
    assert "age (20 to 78) and sex" in a and "outside the cohort's ages" not in a
    assert "Its age, 95, is outside the cohort's ages of 20 to 78" in b and "give no sex" in b
    assert "These are no diagnosis" in a and re.search("Nothing is predicted for [^:]*sex", a)
    assert int(re.search(r"no ill \d+%, ill (\d+)%", a)[1]) > 50

    fewer = Study.from_spectra(
        tmp_path / "fewer", 1e12 * study.epochs["psd"].values[:, :4], FREQS,
        study.labels[["subject"]], SITES[:4], "linear",
    )  # fmt: skip
    expected = fewer.extract("ctm_map_avg")["z"][0]
    shared = ComparableCohort(study, ChannelChoice(("O1", "O2")))
    np.testing.assert_allclose(shared.latents("ctm_map_avg")["z"], expected, rtol=1e-2)


@pytest.mark.parametrize(
    ("table", "cause"),
    [("subject,height\na,170\n", "no column `age` or `sex`"), ("subject,age\nz,3\n", "No row of")],
)
def test_apply_refuses_labels_that_are_of_no_use(apply, newcomers, tmp_path, capsys, table, cause):
    (tmp_path / "labels.csv").write_text(table)
    assert apply(newcomers, "--labels", tmp_path / "labels.csv") == 2
    assert cause in capsys.readouterr().err and not (tmp_path / "out").exists()
