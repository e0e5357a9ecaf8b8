import json
import os
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import modification_times, spectral_study
from sklearn.decomposition import PCA
from sklearn.preprocessing import FunctionTransformer

from eegdr_lib import InputError, Study, make_method
from eegdr_lib.evaluation.validation import DRAWS, held_out_predictions
from eegdr_lib.methods.brain import ModelFit
from eegdr_lib.methods.features import BandPower
from eegdr_lib.nn import training
from eegdr_lib.results import comparison, latent_metrics
from eegdr_lib.store.datasets import load_dataset
from eegdr_lib.store.locking import locked
from eegdr_lib.study.fold_latents import study_folds
from eegdr_lib.study.new_recording import encoder
from eegdr_lib.study.readouts import Readout, _predictor


def predict(study, method, task, readout):
    folds = study_folds(study, method, redrawn=readout.name == "linear")
    predictor = _predictor(study, readout, method, [None] * len(study.held_out))
    return held_out_predictions(folds, study.labels, task, predictor)


@pytest.mark.filterwarnings("error")
def test_latent_stores_have_the_promised_layout(study):
    study.extract("jr_pc"), study.extract("pca_avg")
    fitted, learned = (xr.open_zarr(study.path / f"latents/{n}.zarr") for n in ("jr_pc", "pca_avg"))
    assert fitted["z"].dims == ("fold", "epoch", "feature") and fitted["z"].shape == (1, 108, 24)
    assert fitted["r2"].dims == ("epoch", "channel") and fitted["feature"].values[0] == "P4:C1"
    assert learned["z"].shape == (3, 108, 8)
    assert {"format_version", "settings", "seed", "inputs"} <= fitted.attrs.keys()


def test_a_step_is_redone_exactly_when_a_setting_changes(study):
    study.extract("hopf_avg", fmax=40.0)
    before = modification_times(study.path, "latents/**/*")
    study.extract("hopf_avg", fmax=40, device="cpu")
    assert modification_times(study.path, "latents/**/*") == before
    assert study.extract("hopf_avg", fmax=12).sizes["feature"] == 12


def test_latents_of_other_epochs_are_not_compared(study):
    study.extract("hopf_avg")
    spectral_study(study.path, subjects=12)
    assert study.methods() == []
    with pytest.raises(InputError, match="Run the chapter `hopf` first"):
        study.latents("hopf_avg")
    with pytest.raises(InputError, match="Run one of these chapters first"):
        comparison.compared_methods(study)


def test_fitting_resumes_block_by_block(study, monkeypatch):
    expected = ModelFit(model="jansen_rit").encode(study.epochs["psd"].values)["z"]
    calls, encode = [], ModelFit.encode

    def interrupted(self, X):
        calls.append(len(X))
        if len(calls) == 3:
            raise KeyboardInterrupt
        return encode(self, X)

    monkeypatch.setattr(ModelFit, "block_size", 30)
    monkeypatch.setattr(ModelFit, "encode", interrupted)
    with pytest.raises(KeyboardInterrupt):
        study.extract("jr_avg")
    np.testing.assert_array_equal(study.extract("jr_avg")["z"][0], expected)
    assert calls == [30, 30, 30, 30, 18]


def test_many_blocks_are_joined_in_order(study, monkeypatch):
    expected = make_method("bandpower_pc").transform(study.epochs["psd"].values)
    monkeypatch.setattr(BandPower, "block_size", 1)
    store = study.extract("bandpower_pc")
    np.testing.assert_allclose(store["z"][0], expected)
    assert store["feature"].values[0] == "P4:delta" and store.attrs["seconds"] > 0


def test_evaluation_subjects_change_nothing_that_is_fitted(tmp_path):
    def replace_one(signal, per_epoch):
        signal[per_epoch["subject"] == "s04"] = np.random.default_rng(1).normal(
            0, 1e-4, signal[:2].shape
        )

    studies = [
        spectral_study(tmp_path / str(n), subjects=12, each=2, split=True, alter=a)
        for n, a in enumerate([None, replace_one])
    ]
    others = (studies[0].labels["subject"] != "s04").to_numpy()
    assert studies[0].held_out[0, ~others].all()
    networks = ["psd_ae_pc", "eegnet", "vaeeg", "phase_ae", "lfads", "vq_codes"]
    for name in ["pca_avg", "riemann", *networks]:
        one, other = (
            s.extract(name, **{"passes": 1} if name in networks else {})["z"][0] for s in studies
        )
        np.testing.assert_array_equal(one[others], other[others], err_msg=name)
        assert not np.array_equal(one[~others], other[~others])
    for readout in (Readout(), Readout("mlp", 2, 6)):
        for task in studies[0].tasks.values():
            one, other = (predict(s, "pca_avg", task, readout) for s in studies)
            np.testing.assert_array_equal(
                one.predicted[one.subject != 4], other.predicted[one.subject != 4]
            )


def test_scores_are_high_with_true_labels_and_at_chance_with_shuffled_ones(tmp_path):
    def accuracy(seed):
        def shuffle(signal, per_epoch):
            # Each subject gets a signature that a leak between folds would recognise.
            signal *= np.random.default_rng(0).lognormal(0, 0.5, (30, 4, 1)).repeat(4, axis=0)
            if seed:
                per_epoch["group"] = (
                    np.random.default_rng(seed).permutation(per_epoch["group"][::4]).repeat(4)
                )

        study = spectral_study(tmp_path / str(seed), 30, 4, alter=shuffle)
        study.extract("pca_pc"), study.extract("riemann")
        return comparison.recording_scores(study, study.tasks["group"])

    assert accuracy(0)["pca_pc"] > 0.9
    assert np.all(np.abs(np.mean([accuracy(seed) for seed in range(1, 9)], axis=0) - 0.5) < 0.1)


@pytest.mark.parametrize("planted", [True, False])
def test_a_filter_that_differs_between_classes_is_flagged(tmp_path, planted):
    def equipment(signal, per_epoch):
        rng = np.random.default_rng(0)
        signal *= rng.lognormal(0, 0.3, (30, 1, 1)).repeat(4, axis=0)
        cutoff = np.where(planted & (per_epoch["group"] == "ill"), 30, 70) * rng.lognormal(
            0, 0.1, 30
        ).repeat(4)
        gain = 1 / np.sqrt(1 + (np.fft.rfftfreq(1280, 1 / 128) / cutoff[:, None, None]) ** 4)
        signal[:] = np.fft.irfft(np.fft.rfft(signal) * gain)

    study = spectral_study(tmp_path, 30, 4, alter=equipment)
    study.extract("pca_avg")
    flagged = comparison.screen_confounds(study).query("flagged")
    expected = {("group", "high_frequency_power"), ("group", "high_frequency_share")}
    assert set(zip(flagged["task"], flagged["nuisance"])) == (expected if planted else set())


def test_several_classes_and_missing_labels(tmp_path):
    def relabel(signal, per_epoch):
        per_epoch["group"] = np.repeat(np.array(["a", "b", "c"] * 5 + [""] * 3, object), 6)
        per_epoch["age"][:12] = np.nan

    study = spectral_study(tmp_path, alter=relabel)
    study.extract("pca_avg")
    scores = comparison.score_methods(study, ["pca_avg"], [Readout(), Readout("mlp", 1, 5)])
    assert scores.notna().all(axis=None)
    scores = scores.query("method == 'pca_avg'")
    assert len(scores) == 2 * 2 * (3 + 2)
    assert scores.query("metric == 'balanced_accuracy'")["chance"].tolist() == [1 / 3] * 4
    sizes = [
        len(predict(study, "pca_avg", t, Readout()).truth) / DRAWS for t in study.tasks.values()
    ]
    assert sizes == [90, 96]
    assert latent_metrics.quality_table(study, ["pca_avg"])["value"].notna().all()


@pytest.mark.parametrize("view", ["avg", "pc", "signal"])
def test_a_users_transformer_is_fitted_per_fold_on_any_view(study, view):
    z = study.add_method("mine", PCA(3, random_state=0), view)["z"].values
    assert z.shape == (3, 108, 3) and study.methods() == ["mine"]
    for fold, held_out in zip(z, study.held_out):
        np.testing.assert_allclose(fold[~held_out].mean(axis=0), 0, atol=1e-9)


def test_a_users_method_is_redone_when_its_code_or_settings_change(study):
    def first(count):
        return FunctionTransformer(lambda x: x[:, :count])

    assert study.add_method("mine", first(2)).sizes["feature"] == 2
    before = modification_times(study.path, "latents/**/*")
    study.add_method("mine", first(2))
    assert modification_times(study.path, "latents/**/*") == before
    assert study.add_method("mine", first(3)).sizes["feature"] == 3
    assert study.add_method("mine", FunctionTransformer(lambda x: x[:, :4])).sizes["feature"] == 4
    for name in ("pca_avg", "../escape"):
        with pytest.raises(InputError, match="must be a new name"):
            study.add_method(name, PCA(2))


def test_a_second_writer_is_refused(study):
    script = f"import eegdr_lib; eegdr_lib.Study({str(study.path)!r}).extract('bandpower_avg')"
    outside_the_run = dict(os.environ)
    with locked(study.path):
        result = subprocess.run(
            [sys.executable, "-c", script], capture_output=True, text=True, env=outside_the_run
        )
    assert "is busy" in result.stderr and not (study.path / "latents").exists()


def test_what_a_killed_writer_left_is_put_right(study):
    (study.path / "epochs.zarr").rename(study.path / ".epochs.zarr.replaced")
    (study.path / ".123.unfinished").mkdir()
    assert Study(study.path).extract("bandpower_avg").sizes["epoch"] == 108
    assert not list(study.path.glob(".*.unfinished"))


@pytest.mark.parametrize("file", ["study.json", "epochs.zarr/.zattrs"])
def test_a_newer_format_is_refused(study, file):
    path = study.path / file
    path.write_text(json.dumps(json.loads(path.read_text()) | {"format_version": 99}))
    with pytest.raises(InputError, match="version 99, from a newer eegdr"):
        Study(study.path).extract("pca_avg")


def test_pickles_in_a_study_are_never_loaded(study):
    np.savez(study.path / "part.npz", layout=np.array({}, object))
    with pytest.raises(ValueError, match="allow_pickle"):
        load_dataset(study.path / "part.npz")
    path = study.path / "epochs.zarr/subject/.zarray"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"filters": [{"id": "pickle"}]}))
    with pytest.raises(InputError, match="pickled"):
        Study(study.path).extract("pca_avg")


def test_text_in_tables_cannot_run_as_a_formula(study):
    study.save_table("t", pd.DataFrame({"file": ["=1+1", "@a", "plain"], "value": [-1.5, 2, 3]}))
    assert (study.path / "results/t.csv").read_text() == "file,value\n'=1+1,-1.5\n'@a,2\nplain,3\n"


def test_both_autoencoders_of_spectra_share_one_training(study, monkeypatch):
    steps, one_pass = [], training._one_pass
    monkeypatch.setattr(training, "_one_pass", lambda *a: steps.append(1) or one_pass(*a))
    study.extract("psd_ae_avg", passes=2)
    trained = len(steps)
    shared = study.extract("psd_ae_pc", passes=2)["z"].values
    assert len(steps) == trained > 0
    for name in ("cache/networks", "latents"):
        shutil.rmtree(study.path / name)
    np.testing.assert_array_equal(study.extract("psd_ae_pc", passes=2)["z"], shared)
    study.extract("psd_ae_pc", passes=2, size=3)
    assert len(steps) == 3 * trained


def test_encoding_new_epochs_writes_nothing_though_the_network_must_be_trained_again(study):
    stored = study.extract("psd_ae_avg", passes=1)["z"].values[0]
    shutil.rmtree(study.path / "cache/networks")
    before = set(study.path.rglob("*"))
    np.testing.assert_allclose(encoder(study, "psd_ae_avg")(study.epochs)["z"], stored, atol=1e-5)
    assert set(study.path.rglob("*")) == before
