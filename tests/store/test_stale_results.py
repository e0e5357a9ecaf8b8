"""Ways in which a stale result could pass for a current one. Only public calls are used."""

import contextlib
import shutil

import nbformat
import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, eeg, modification_times, write_edf
from sklearn.decomposition import PCA
from sklearn.preprocessing import FunctionTransformer
from without_kernel import run_here, run_in_checkout

from eegdr_lib import Study, log_z, results
from eegdr_lib.data import Cleaning

pytestmark = pytest.mark.xdist_group("stale")
CHANNELS = ["F3", "F4", "O1", "O2"]
BRIEF = "-p", "ica", "false", "-p", "compared_recordings", 0, "--methods", "ctm_map_avg"


def test_latents_follow_an_estimator_that_is_fitted_again(study):
    shapes = log_z(study.epochs["psd"].values.mean(axis=1, dtype=float))
    pca = PCA(2, svd_solver="full")
    for rows in (slice(None, 30), slice(30, None)):
        pca.fit(shapes[rows])
        z = study.add_method("frozen", FunctionTransformer(pca.transform))["z"].values[0]
        np.testing.assert_allclose(z, pca.transform(shapes), atol=1e-4)


def test_what_may_be_interpreted_is_judged_on_the_fits_own_band(study):
    study.extract("ctm_map_avg")
    whole_band = results.interpretable(study)
    rows = {"model": "ctm_map", "parameter": whole_band.index, "interpret": whole_band.to_numpy()}
    study.save_table("identifiability", pd.DataFrame(rows))
    study.extract("ctm_map_avg", fmin=25)  # without the alpha rhythm, nothing tells the delay
    assert whole_band["t0"] != "no" and results.interpretable(study)["t0"] == "no"


def test_a_chapter_runs_again_when_a_module_that_it_imports_is_edited(study):
    folder = study.path / "notebooks"
    folder.mkdir()
    cell = nbformat.v4.new_code_cell("import outer; print('it is', outer.inner.VALUE)")
    nbformat.write(nbformat.v4.new_notebook(cells=[cell]), folder / "mine.ipynb")
    (folder / "outer.py").write_text("import inner")
    for value in (1, 22):
        (folder / "inner.py").write_text(f"VALUE = {value}")
        run_here("run", "--out", study.path, "--chapters", "mine", real_kernel=True)
        assert f"it is {value}" in (folder / "mine.ipynb").read_text()


def write_labels(folder, classes):
    rows = [f"r{number},{classes[number % 2]}" for number in range(8)]
    (folder / "labels.csv").write_text("\n".join(["file,group", *rows]))


@pytest.fixture(scope="module")
def compared(tmp_path_factory):
    folder = tmp_path_factory.mktemp("compared")
    for number in range(8):
        write_edf(folder / f"data/r{number}.edf", eeg(20, number)[-4:], CHANNELS)
    write_labels(folder / "data", ["a", "b"])
    with contextlib.chdir(folder):
        run_here("run", "--data", "data", "--chapters", "preprocessing,groups", *BRIEF)
    return folder


def test_one_chapter_alone_reports_on_the_edited_labels(compared):
    fits = modification_times(compared, "study/latents/*/.zattrs", "study/cache/recordings/*")
    write_labels(compared / "data", ["c", "d"])
    run_here("run", "--out", compared / "study", "--chapters", "groups")
    assert set(pd.read_csv(compared / "study/results/groups.csv")["contrast"]) == {"d - c"}
    # With the -p that the recordings were cleaned with.
    assert (
        modification_times(compared, "study/latents/*/.zattrs", "study/cache/recordings/*") == fits
    )


def test_a_fix_to_the_statistics_reaches_an_existing_study(compared, tmp_path):
    for name in ("eegdr_lib", "notebooks", "book"):
        shutil.copytree(ROOT / name, tmp_path / name)
    shutil.copy(ROOT / "_toc.yml", tmp_path)
    with (tmp_path / "eegdr_lib/evaluation/effects.py").open("a") as source:
        source.write("_faulty = group_effects\n")
        source.write("def group_effects(*given): return _faulty(*given).assign(people=77)\n")
    run_in_checkout(tmp_path, "run", "--out", compared / "study", "--chapters", "groups")
    assert set(pd.read_csv(compared / "study/results/groups.csv")["people"]) == {77}


def test_epochs_that_were_made_by_hand_are_neither_replaced_nor_taken_as_current(
    compared, tmp_path
):
    study = Study(shutil.copytree(compared / "study", tmp_path / "study"))
    study.preprocess(Cleaning(ica=False, max_epochs=1))
    write_labels(compared / "data", ["e", "f"])
    said = run_here("run", "--out", study.path, "--chapters", "groups", statuses=(2,))
    assert "labels.csv changed since the epochs" in said and len(study.labels) == 8
