"""`eegdr compare`: its book, what it redoes, and what it leaves alone."""

import shutil
import tarfile

import nbformat
import numpy as np
import pandas as pd
import pytest
import yaml
from helpers import ROOT, modification_times
from things_to_try import as_options
from without_kernel import run_here

from eegdr_lib import InputError, Study, results
from eegdr_lib.building import chapters, render
from eegdr_lib.data import Cleaning

FREQS = np.arange(2.0, 31)
GROUND = "--chapters", "common_ground", "--methods", "bandpower_avg"


def write_site(folder, seed, n_people=12):
    """A study of spectra. Alpha is slower in the ill, and each site has another gain."""
    rng = np.random.default_rng(seed)
    is_ill = np.arange(n_people) % 2
    peaks = rng.normal(10.5 - 2 * is_ill, 0.3)[:, None]
    psd = 1 / (1 + FREQS) ** 1.5 + 0.2 * np.exp(-((FREQS - peaks) ** 2) / 2)
    psd *= (1 + seed) * rng.gamma(50, 1 / 50, psd.shape)
    labels = {"subject": np.arange(n_people), "group": np.where(is_ill, "ill", "well")}
    return Study.from_spectra(folder, psd, FREQS, labels, spectra_unit="linear,uV^2/Hz").path


def everything_in(*folders):
    paths = [path for folder in folders for path in [folder, *folder.rglob("*")]]
    return {p: (p.stat().st_mtime_ns, p.is_file() and p.read_bytes()) for p in paths}


def shown(folder, chapter):
    cells = nbformat.read(folder / f"notebooks/{chapter}.ipynb", 4).cells
    return "".join(output["text"] for cell in cells for output in cell.get("outputs", []))


def first_page(folder, monkeypatch):
    """All of `render`, but for Jupyter Book."""
    monkeypatch.setattr(render, "_build", lambda *_: None)
    render.render(folder)
    return (folder / "book/_comparison.html").read_text()


@pytest.fixture(scope="module")
def _two_sites(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sites")
    write_site(folder / "a/study", 0)
    write_site(folder / "b/study", 1)
    return folder


@pytest.fixture
def sites(_two_sites, tmp_path):
    return [shutil.copytree(_two_sites / name, tmp_path / name) / "study" for name in "ab"]


def test_the_book_is_made_once_and_the_studies_are_only_read(sites, tmp_path, monkeypatch):
    out = tmp_path / "comparison"
    (sites[0] / ".lock").unlink()
    (sites[1] / ".epochs.zarr.replaced").mkdir()  # which opening it as a `Study` would clear up
    before = everything_in(*sites)
    less = "-p", "simulated_epochs", 20, "-p", "draws", 1
    arguments = "compare", *sites, "--out", out, "--methods", "ctm_map_avg,pca_avg", *less
    assert run_here(*arguments).count(": done") == 4
    assert Study(out).methods() == ["ctm_map_avg", "pca_avg"]
    transfer = pd.read_csv(out / "results/transfer.csv")
    crossed = transfer.query("source == 'a/study' and target == 'b/study' and metric == 'roc_auc'")
    assert len(crossed) >= 2 and crossed["value"].max() > 0.9

    page = first_page(out, monkeypatch)
    assert "a/study" in page and "2 to 30 Hz" in page and "<img" in page
    assert "eegdr-warning" not in page
    texts = [page, *(shown(out, chapter) for chapter in chapters.OF_A_COMPARISON)]
    texts += [path.read_text() for path in out.glob("results/*.csv")]
    assert not any(tmp_path.name in text for text in texts)
    contents = yaml.safe_load((out / "_toc.yml").read_text())
    assert [entry["file"] for entry in contents["parts"][0]["chapters"]] == [
        f"notebooks/{name}" for name in ("common_ground", "replication", "transfer", "pooled")
    ]
    assert "_comparison.html" in (out / "index.md").read_text()

    assert run_here(*arguments).count("up to date") == 4
    assert run_here("run", "--out", out, *less).count("up to date") == 4
    assert everything_in(*sites) == before


def test_a_changed_study_is_noticed_and_nothing_is_fitted_again(tmp_path, sites, monkeypatch):
    out, table, edited = tmp_path / "comparison", tmp_path / "spectra.csv", tmp_path / "edited"
    Study(sites[1]).export_spectra(table)
    edited.mkdir()
    (edited / "study.json").write_text(f'{{"format_version": 1, "data": "{table.as_posix()}"}}')
    Study(edited).read_spectra()
    run_here("compare", sites[0], edited, "--out", out, *GROUND, "-p", "band", "3,25")
    fits = modification_times(out, "latents/*/.zattrs")

    table.write_text(table.read_text().replace("well", "ill", 1))
    assert "In the study edited, spectra.csv changed" in first_page(out, monkeypatch)
    Study(edited).read_spectra()
    page = first_page(out, monkeypatch)
    assert "a change in the study edited" in page and "out of date: common_ground" in page

    cell = nbformat.v4.new_code_cell("pass")
    nbformat.write(nbformat.v4.new_notebook(cells=[cell]), out / "notebooks/mine.ipynb")
    said = run_here("run", "--out", out, "--chapters", "mine")
    assert "common_ground: running, because the study edited changed" in said
    study = Study(out)
    assert (study.labels["group"] == "ill").sum() == 13 and study.freqs[-1] == 25
    assert modification_times(out, "latents/*/.zattrs") == fits


def test_studies_of_both_releases_and_the_things_to_try(tmp_path, monkeypatch):
    studies = []
    for release in ("format-1", "c3e357f"):
        with tarfile.open(ROOT / f"tests/released/{release}.tar.xz") as archive:
            members = [member for member in archive if "/simulated/" not in member.name]
            archive.extractall(tmp_path / release, members, filter="data")
        studies.append(tmp_path / release / "study")
    out, before = tmp_path / "comparison", everything_in(*studies)
    run_here("compare", *studies, "--out", out, *GROUND, *as_options("common_ground"))
    assert everything_in(*studies) == before
    study = Study(out)
    assert study.freqs[[0, -1]].tolist() == [4, 20]
    assert results.source_epochs(study, 0).attrs["reference"] == []
    assert "It does, to within" in shown(out, "common_ground")
    older, newer = results.sites_of(study).values()  # the same simulated people
    np.testing.assert_array_equal(newer.copies[older.name], newer.rows)
    assert "Simulated data: format-1/study, c3e357f/study" in first_page(out, monkeypatch)


def test_what_would_lose_or_mix_something_is_refused_before_anything_is_written(sites, tmp_path):
    out = tmp_path / "comparison"
    run_here("compare", *sites, "--out", out, *GROUND)
    before = everything_in(tmp_path)
    both = "compare", *sites, "--out"
    refusals = {
        "only to be read": (*both, sites[0] / "comparison"),
        "is a study, and not a comparison": ("compare", out, sites[1], "--out", sites[0]),
        "is a comparison. Give the studies": ("compare", out, sites[1], "--out", tmp_path / "new"),
        "is not a study": ("compare", sites[0], tmp_path / "a", "--out", out),
        "given twice": ("compare", sites[0], sites[1] / "../../a/study", "--out", out),
        "two or more studies": ("compare", sites[0], "--out", out),
        "sites of one study": (*both, out, "--by", "group"),
        "cannot use c22": (*both, out, "--methods", "c22"),
        "No method remains": (*both, out, "--methods", "pca_pc"),
        "Unknown task 'grup'": (*both, out, "--tasks", "grup"),
        "Unknown name in same 'AD'": (*both, out, "-p", "same", "AD=ill"),
        "Unknown chapter 'hopf'": ("run", "--out", out, "--chapters", "hopf"),
        "takes no --data": ("run", "--out", out, "--data", "eegmat"),
        "about several studies": ("run", "--out", sites[0], "--chapters", "transfer"),
    }
    for cause, arguments in refusals.items():
        assert cause in run_here(*arguments, statuses=(2,))
    with pytest.raises(InputError, match="is a comparison"):
        Study(out).preprocess(Cleaning())
    assert everything_in(tmp_path) == before
