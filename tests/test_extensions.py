"""The user's own read-out, splitter, cleaning step, model and chapter."""

import shutil

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, eeg, examples, spectral_study, write_edf
from sklearn import model_selection
from sklearn.decomposition import PCA
from sklearn.dummy import DummyClassifier
from sklearn.linear_model import Ridge
from sklearn.metrics import balanced_accuracy_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC
from without_kernel import in_checkout

from eegdr_lib import FREQS, InputError, Study, fit_spectra, get_model, results
from eegdr_lib.data import Cleaning
from eegdr_lib.study.settings import Settings


def scores(study, readout):
    study = Study(study.path)  # as a chapter opens it, without the estimator
    readouts = results.choose_readouts(study, "linear", None, None, "cpu")
    table = results.score_methods(study, study.methods(), readouts)
    rows = table[(table["readout"] == readout) & (table["level"] == "epoch")]
    return rows.set_index(["method", "metric"])["value"]


def test_a_readout_scores_as_in_scikit_learn_and_follows_its_settings(study):
    z = study.extract("bandpower_avg")["z"].values[0]
    y = study.labels["group"]
    study.add_readout("mine", SVC())
    folds = [(np.flatnonzero(~out), np.flatnonzero(out)) for out in study.held_out]
    expected = model_selection.cross_val_predict(
        make_pipeline(StandardScaler(), SVC()), z, y, cv=folds
    )
    found = scores(study, "mine")["bandpower_avg"]
    assert found["balanced_accuracy"] == pytest.approx(balanced_accuracy_score(y, expected))
    assert found["balanced_accuracy"] > 0.6 and "mae" not in found

    study.add_readout("mine", DummyClassifier())
    study.add_readout("mine", Ridge())
    found = scores(study, "mine")["bandpower_avg"]
    assert found["balanced_accuracy"] == 0.5 and "mae" in found

    study.extract("hopf_avg")
    assert "hopf_avg" not in scores(study, "mine") and "hopf_avg" in scores(study, "linear")
    study.add_readout("mine", None)
    assert scores(study, "mine").empty
    with pytest.raises(InputError, match="no scikit-learn classifier"):
        study.add_readout("mine", StandardScaler())
    with pytest.raises(InputError, match="must be a new name"):
        study.add_readout("linear", Ridge())


def test_a_splitter_makes_the_folds_of_everything(tmp_path):
    def add_sites(signal, per_epoch):
        per_epoch["site"] = np.repeat(np.array(["a", "b", "c"], object), 36)

    study = spectral_study(tmp_path, alter=add_sites)
    study.extract("pca_avg"), study.extract("bandpower_avg")
    before = scores(study, "linear")["bandpower_avg", "mae"]
    study.set_splitter(model_selection.LeaveOneGroupOut(), groups="site")
    for site, held_out in zip("abc", Study(tmp_path).held_out, strict=True):
        np.testing.assert_array_equal(held_out, study.labels["site"] == site)
    assert study.methods() == ["bandpower_avg"]  # PCA learned from other subjects
    assert scores(study, "linear")["bandpower_avg", "mae"] != before
    study.set_splitter(None)
    assert scores(study, "linear")["bandpower_avg", "mae"] == before


def test_no_splitter_puts_a_subject_on_both_sides(study):
    study.set_splitter(model_selection.ShuffleSplit(4, test_size=0.3, random_state=0))
    subjects = study.labels["subject"]
    assert not any(set(subjects[out]) & set(subjects[~out]) for out in study.held_out)
    with pytest.raises(InputError, match="must divide all subjects"):
        study.set_splitter(model_selection.TimeSeriesSplit(3))
    assert study.splitter == "ShuffleSplit"


@pytest.fixture
def recorded(tmp_path):
    for number in range(2):
        write_edf(tmp_path / f"data/r{number}.edf", eeg(seed=number))
    Settings(data=str(tmp_path / "data")).save(tmp_path / "study")
    return Study(tmp_path / "study")


def test_a_cleaning_step_changes_the_epochs_and_is_redone_when_it_changes(recorded):
    def power(*steps):
        recorded.preprocess(Cleaning(ica=False, own_steps=steps))
        return recorded.epochs["psd"].mean(["epoch", "channel"]).to_series()

    def amplify(gain):
        return lambda raw: raw.apply_function(lambda signal: gain * signal)

    plain = power()
    recorded.extract("bandpower_avg")
    for gain in (2, 3):
        np.testing.assert_allclose(power(amplify(gain)), gain**2 * plain, rtol=1e-4)
    assert recorded.methods() == []

    exec(examples("howto/extend")[2], scope := {})
    ratio = power(*scope["own_steps"]) / plain
    assert ratio[16.75] < 0.2 and ratio[10] == pytest.approx(1, abs=0.02)
    table = pd.read_csv(recorded.path / "results/recordings.csv")
    assert set(table["own_steps"]) == {"remove_railway_hum"}


def test_a_cleaning_step_may_annotate_and_mark_channels(recorded):
    def mark(raw):
        raw.annotations.append(12, 1, "BAD_cough")
        raw.info["bads"] = ["C3"]
        return raw

    recorded.preprocess(Cleaning(interpolate=True, ica=False, own_steps=[mark]))
    assert recorded.labels["onset"].tolist() == [0, 20, 0, 20]
    assert recorded.recordings["notes"].str.contains("interpolated C3").all()


@pytest.mark.parametrize(
    ("step", "cause"),
    [
        (lambda raw: 1 / 0, "ZeroDivision"),
        (lambda raw: None, "must return"),
        (lambda raw: raw.resample(64), "must return"),
    ],
)
def test_a_faulty_cleaning_step_stops_the_run_and_names_the_file(recorded, step, cause):
    with pytest.raises(InputError, match=rf"r0.edf: Your step <lambda> .*{cause}"):
        recorded.preprocess(Cleaning(ica=False, own_steps=[step]))


def test_a_kernel_is_checked_against_its_spectrum_and_is_not_inherited():
    class Wrong(type(get_model("wong_wang"))):
        @staticmethod
        def kernel(theta, freqs, out, work):
            for i in range(len(freqs)):
                out[i] = freqs[i]
            return True

    class Heir(type(get_model("ctm"))):
        def is_stable(self, theta):
            return theta[..., 0] > 29

    with pytest.raises(InputError, match="does not give the log of its `spectrum`"):
        fit_spectra(Wrong(), 1 / FREQS, FREQS)
    assert Heir.kernel is None and Heir().surely_stable(np.full((1, 8), 30.0)).all()


def test_a_new_model_is_one_file_and_a_new_chapter_one_file_and_one_line(study, tmp_path):
    checkout = tmp_path / "checkout"
    for name in ("eegdr_lib", "notebooks"):
        shutil.copytree(ROOT / name, checkout / name)
    (checkout / "eegdr_lib/models/oscillator.py").write_text(examples("howto/add-model")[0])

    line = "      - file: notebooks/preprocessing\n"
    contents = (
        (ROOT / "_toc.yml").read_text().replace(line, line + "      - file: notebooks/count\n")
    )
    (checkout / "_toc.yml").write_text(contents)
    (checkout / "notebooks/count.py").write_text(examples("reference/architecture")[0])
    code = """
from pathlib import Path
from helpers import spectral_study
from eegdr_lib import *
result = [get_model("oscillator").parameter_names, run_here(*arguments), run_here(*arguments)]
spectral_study(Path(arguments[-1]), subjects=12)
run_here(*arguments)
"""
    arguments = "run", "--chapters", "count", "--out", study.path
    parameters, first_run, second_run = in_checkout(checkout, code, *arguments)
    assert parameters == ["f0", "damping", "tau"]
    assert "count: running" in first_run
    assert "count: up to date" in second_run
    assert len(pd.read_csv(study.path / "results/count.csv")) == 12


def test_your_method_with_a_controls_name_is_not_scored_as_that_control(study):
    study.add_method("constant", PCA(3))
    scores = results.score_methods(
        study, study.methods(), results.choose_readouts(study, "linear", 1, 1, "cpu")
    )
    rows = scores.query(
        "task == 'group' and level == 'recording' and metric == 'balanced_accuracy'"
    )
    value = rows.set_index("method")["value"]
    assert value["constant"] == 0.5 and value["constant (yours)"] > 0.8
    assert study.latents("constant").sizes["feature"] == 3
