"""A run renders the first page's answer before its other methods and chapters."""

import shutil

import pytest
from helpers import spectral_study
from without_kernel import run_here

from eegdr_lib import Study
from eegdr_lib.building import first_answer, notebooks, render
from eegdr_lib.building.request import ChosenChapter
from eegdr_lib.study.settings import Settings

CHAPTERS = ["measured", "baselines", "results_small", "groups"]
METHODS = ["ctm_map_avg", "ctm_npe_avg", "pca_avg", "bandpower_avg"]


@pytest.fixture
def study(tmp_path):
    folder = spectral_study(tmp_path / "study", subjects=12, each=2).path
    Settings(methods=METHODS).save(folder)
    return Study(folder)


def test_the_first_page_comes_early_and_the_book_is_as_without_it(study, tmp_path, monkeypatch):
    without = shutil.copytree(study.path, tmp_path / "without")
    pages, latents = [], []

    def write_pages(folder, stale, to_come=None):
        render._write_computed_pages(Study(folder), stale, to_come)
        files = [folder / f"book/_{name}.html" for name in ("summary", "differences")]
        pages.append("".join(file.read_text("utf-8") for file in files))
        latents.append({store.stem for store in folder.glob("latents/*.zarr")})

    arguments = "run", "--chapters", ",".join(CHAPTERS), "-p", "simulated_epochs", 40
    arguments += "-p", "fmax", 40, "-p", "readout_passes", 5
    run_here(*arguments, "--out", study.path, render=write_pages)
    monkeypatch.setattr(first_answer, "is_worth_making", lambda *_: False)
    run_here(*arguments, "--out", without, render=write_pages)

    early, finished, finished_without = pages
    assert latents[:2] == [set(METHODS) - {"bandpower_avg"}, set(METHODS)]
    assert "Still to come" in early and "results_small" in early and "bandpower" not in early
    answer = early[early.index("Who was studied") : early.index("What could make it wrong")]
    assert answer.count("<img") == 2 and answer in finished and "Adjusted for" in early
    assert finished == finished_without and "Still to come" not in finished
    for table in without.glob("results/*.csv"):
        assert (study.path / "results" / table.name).read_bytes() == table.read_bytes()


def test_there_is_none_where_it_could_be_wrong_or_would_save_no_time(study):
    chosen = {name: ChosenChapter(notebooks.original(name), False, {}) for name in CHAPTERS}
    assert first_answer.is_worth_making(study, chosen)
    assert not first_answer.is_worth_making(study, {"groups": chosen["groups"]})
    edited = ChosenChapter(chosen["measured"].notebook, True, {})
    assert not first_answer.is_worth_making(study, chosen | {"measured": edited})
    Settings(methods=["ctm_map_avg", "pca_avg"]).save(study.path)
    study = Study(study.path)
    study.extract_all({"ctm_map_avg": {}, "pca_avg": {}})
    assert not first_answer.is_worth_making(study, chosen)
