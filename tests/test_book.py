"""One tiny book, built and then used as a reader, a rerunner and a tinkerer would."""

import json
import re
import shutil
import subprocess
import sys
from dataclasses import replace
from functools import partial
from pathlib import Path

import findings
import method_tables
import nbformat
import pandas as pd
import pytest
import xarray as xr
from helpers import ROOT, eegdr, examples, modification_times
from sklearn.decomposition import PCA
from without_kernel import run_here, run_in_checkout

from eegdr_lib import Study
from eegdr_lib.building import chapters, notebooks
from eegdr_lib.study.settings import Settings

pytestmark = pytest.mark.xdist_group("book")
METHODS = "ctm_cma_avg,ctm_post_avg,ctm_nn_avg,jr_avg,wong_wang_avg,hopf_avg,hopf_pc,pca_avg,pca_pc"
METHODS += ",ctm_map_avg,ctm_npe_avg"
TINY = {"simulated_subjects": 12, "simulated_seconds": 30, "trials": 1}
TINY |= {"simulated_epochs": 40, "readout_passes": 5, "disturbed_epochs": 12}
TINY |= {"compared_epochs": 1, "compared_recordings": 1, "temperatures": "0.004,0.012"}
LESS = [part for item in TINY.items() for part in ("-p", *item)]
TUTORIAL = (ROOT / "book/tutorial.md").read_text()
INSPECT, FIRST_RUN, _ = map(str.split, re.findall(r"(?m)^eegdr (.*)", TUTORIAL))


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    """By the tutorial's command, with more methods and less training, on the simulated cohort."""
    folder = tmp_path_factory.mktemp("book")
    cohort = *LESS[:6], "-p", "compared_recordings", 0
    run_here(
        "run",
        "--chapters",
        "preprocessing",
        "--methods",
        METHODS,
        *cohort,
        "--out",
        folder / "study",
    )
    shutil.copytree(folder / "study/simulated", folder / "my_data")
    return folder / "study", eegdr(*FIRST_RUN, *LESS, cwd=folder)


@pytest.fixture
def copy(built, tmp_path):
    return shutil.copytree(built[0], tmp_path / "study")


def page(folder, chapter):
    return (folder / f"html/notebooks/{chapter}.html").read_text()


def test_the_book_is_built_without_a_warning(built):
    folder, result = built
    assert result.stdout.strip() == str(folder / "html/index.html")
    assert "warning" not in result.stderr.lower()
    before_the_rest = result.stderr.partition("baselines: running")[0]
    assert f"while the rest is made: {result.stdout}" in before_the_rest
    for chapter in chapters.BENCHMARK:
        text = page(folder, chapter)
        assert "Simulated data." in text and "<img" in text
        assert str(folder.parent) not in text and "output text_plain" not in text
    first_page = (folder / "html/index.html").read_text()
    assert "ctm_npe_avg" in first_page and "a difference of 0.05" in first_page
    assert "Still to come" not in first_page


def test_tables_hold_every_method(built):
    tables = {path.stem: pd.read_csv(path) for path in built[0].glob("results/*.csv")}
    assert (
        set(tables["scores"]["method"]) - {"age_sex", "constant"}
        == set(tables["quality"]["method"]) - {"mean_spectrum", "mean_spectrum_pc"}
        == set(METHODS.split(","))
    )
    assert set(tables["robustness"]["method"]) == {m for m in METHODS.split(",") if "_avg" in m}
    assert set(tables["scores"]["readout"]) == {"linear", "mlp"}
    assert {"icc", "hsic", "geometry_composite"} <= set(tables["quality"]["metric"])
    assert len(tables["similarity"]) == (36 + 1) * 6 * 2
    assert (tables["recordings"]["status"] == "used").sum() == 12
    assert {"task", "nuisance", "value", "p_value", "flagged"} <= set(tables["confounds"])
    assert set(tables["groups"]["task"]) == set(Study(built[0]).tasks)
    verdicts = tables["identifiability"].query("model == 'ctm_map'").set_index("parameter")
    brain = tables["groups"].query("kind == 'brain'")
    assert list(brain["interpret"]) == list(verdicts["interpret"][brain["quantity"]])
    assert list(tables["parameters"]) == list(tables["parameters_dictionary"]["column"])


def test_a_reader_gets_sliders_the_notebook_and_the_methods(built):
    folder = built[0]
    for chapter in ("corticothalamic", "jansen_rit", "wong_wang", "hopf"):
        assert '"Slider"' in page(folder, chapter)
        assert f"_sources/notebooks/{chapter}.ipynb" in page(folder, chapter)
        download = (folder / f"html/_sources/notebooks/{chapter}.ipynb").read_text()
        assert nbformat.reads(download, 4).cells and str(folder.parent) not in download
    assert "for pycma." in page(folder, "corticothalamic")
    assert "Of 12 simulated recordings" in (folder / "html/book/methods.html").read_text()


def test_the_examples_of_findings_run(built, monkeypatch):
    monkeypatch.chdir(built[0].parent)
    scope = {"path": min(built[0].glob("simulated/**/*.edf"))}
    exec("\n".join(examples("howto/findings") + examples("howto/without-study")), scope)
    assert len(scope["by_channel"]) == 12 * 19 and scope["course"].sizes["time"] == 5


def test_the_tutorial_runs(built, monkeypatch, capsys):
    monkeypatch.chdir(built[0].parent)
    assert "12 usable" in eegdr(*INSPECT).stdout
    assert set(FIRST_RUN[FIRST_RUN.index("--methods") + 1].split(",")) < set(METHODS.split(","))
    exec("\n".join(examples("tutorial")), scope := {})
    effects = pd.read_csv(built[0] / "results/groups.csv")
    effects = effects.query("interpret != 'no' and quantity in ['X', 'Y', 'Z', 'alpha', 't0']")
    assert scope["best"]["p_corrected"] == effects["p_corrected"].min()
    assert scope["best"]["kind"] == "brain" and len(scope["people"]) == 12
    assert "cannot tell" in capsys.readouterr().out and Path("finding.png").stat().st_size > 5000


def test_the_manuals_table_of_methods_is_written_from_a_study(built):
    page = (ROOT / "book/reference/measurements/methods.md").read_text()
    table = method_tables.methods_table(built[0], "abnormal")
    written = findings.fill(page, {"methods": table, "speed": "no speeds\n"})
    scores = pd.read_csv(built[0] / "results/scores.csv")
    scores = scores.set_index(["method", "task", "readout", "level", "metric"])["value"]
    value = scores["pca_avg", "abnormal", "linear", "recording", "balanced_accuracy"]
    assert re.search(rf"\| PCA \(`pca_avg`\) \| {value:.2f} \(", written)
    assert written.count("`pca_avg`) |") == 1 and "\nno speeds\n" in written
    assert written.endswith(page.partition("<!-- /speed -->")[2])


def test_a_second_run_recomputes_nothing(built):
    before = modification_times(built[0], "[!.]*", "*/**/*")
    assert "running" not in eegdr(*FIRST_RUN, *LESS, cwd=built[0].parent).stderr
    assert modification_times(built[0], "[!.]*", "*/**/*") == before


def test_plain_papermill_changes_a_bound_and_the_band_and_render_shows_it(copy, tmp_path):
    notebook = copy / "notebooks/corticothalamic.ipynb"
    replace(Settings.load(copy), methods=["ctm_cma_avg", "ctm_map_avg", "pca_avg"]).save(copy)
    for chapter in set(chapters.BENCHMARK) - {"corticothalamic", "robustness"}:
        notebooks.path_of(copy, chapter).unlink()  # one page that goes stale is enough to render
    given = ["-p", "study", copy, "-p", "bounds", '{"t0": [0.1, 0.123]}', "-p", "fmax", "30"]
    given += ["-p", "compared_epochs", "0"]
    subprocess.run(
        [sys.executable, "-m", "papermill", notebook, notebook, *given], check=True, cwd=tmp_path
    )
    store = xr.open_zarr(copy / "latents/ctm_cma_avg.zarr")
    assert store["z"].sel(feature="t0").min() >= 0.1 and store.attrs["settings"]["fmax"] == 30
    eegdr("render", copy)
    assert ">0.123</td>" in page(copy, "corticothalamic")
    assert str(tmp_path) not in page(copy, "corticothalamic")


def test_an_edited_notebook_is_kept_and_a_failure_names_it(copy):
    path = copy / "notebooks/hopf.ipynb"
    notebook = nbformat.read(path, 4)
    notebook.cells.insert(0, nbformat.v4.new_code_cell("1 / 0"))
    nbformat.write(notebook, path)
    message = eegdr("run", "--out", copy, "--chapters", "hopf", status=1).stderr
    assert "hopf.ipynb" in message and "ZeroDivisionError" in message
    assert nbformat.read(path, 4) == notebook
    notebook.cells[0].source = "print('mine', 6 * 7)"
    del notebook.cells[3:]  # all after its parameters
    nbformat.write(notebook, path)
    run_here("run", "--out", copy, "--chapters", "hopf", real_kernel=True)
    assert "mine 42" in path.read_text() and notebooks.current(copy, "hopf")[1]


def test_the_how_to_pages_run_and_what_they_add_joins_every_table(copy, monkeypatch):
    monkeypatch.chdir(copy.parent)
    splitter, readout, _ = examples("howto/extend")
    replace(Settings.load(copy), methods=["ctm_map_avg", "pca_avg"]).save(copy)  # to be joined
    Study(copy).add_method("earlier_avg", PCA(2), view="avg")
    exec(splitter, {"__name__": "__main__"})
    assert "earlier_avg is left out" in run_here("run", "--chapters", "baselines")
    for name in ("add-method", "add-model"):
        blocks = examples(f"howto/{name}")
        assert name == "add-model" or len([line for line in blocks[0].splitlines() if line]) <= 5
        exec("\n".join(blocks), {"__name__": "__main__"})
    exec(readout, {"__name__": "__main__"})
    assert Study(copy).latents("oscillator_avg")["r2"].mean() > 0.7
    run_here("run", "--chapters", "results_small", "-p", "readouts", "linear")
    for table, column in {
        "scores": "method",
        "quality": "method",
        "similarity": "method_b",
    }.items():
        found = set(pd.read_csv(copy / f"results/{table}.csv")[column])
        assert {"factors_avg", "oscillator_avg"} <= found
    for table in ("scores", "comparisons"):
        rows = pd.read_csv(copy / f"results/{table}.csv").query("readout == 'forest'")
        assert set(rows["task"]) == set(Study(copy).tasks)
    executed = (copy / "notebooks/results_small.ipynb").read_text()
    assert "4 folds of subjects by your StratifiedKFold" in executed


def test_one_results_chapter_keeps_the_rows_of_the_other(copy):
    run_here("run", "--out", copy, "--chapters", "results_small", "-p", "readouts", "linear")
    scores = pd.read_csv(copy / "results/scores.csv").groupby("method")["readout"].unique()
    assert list(scores["pca_avg"]) == ["linear"] and list(scores["pca_pc"]) == ["linear", "mlp"]


def test_force_and_a_raised_version_redo_their_own_results_only(built, tmp_path):
    folder, chosen = built[0], ["--chapters", "jansen_rit,hopf"]

    def redone(*arguments, command=run_here):
        before = modification_times(folder, "latents/*/.zattrs")
        said = command("run", "--out", folder, *arguments)
        after = modification_times(folder, "latents/*/.zattrs")
        return {path.parent.stem for path in after if after[path] != before[path]}, said

    kept = shutil.copytree(folder, tmp_path / "kept")
    assert redone(*chosen, "--force", "hopf")[0] == {"hopf_avg", "hopf_pc"}
    # The same numbers came out, so nothing follows.
    assert "running" not in redone("--methods", METHODS, *LESS)[1]

    for name in ("eegdr_lib", "notebooks", "book"):
        shutil.copytree(ROOT / name, tmp_path / name)
    shutil.copy(ROOT / "_toc.yml", tmp_path)
    source = tmp_path / "eegdr_lib/methods/brain.py"
    raised = '"Hopf fit", version=99, change="it is mended"'
    source.write_text(re.sub(r'"Hopf fit", version=\d+[^)]*', raised, source.read_text()))
    stores, said = redone(*chosen, command=partial(run_in_checkout, tmp_path))
    shutil.rmtree(folder)
    kept.rename(folder)
    assert stores == {"hopf_avg", "hopf_pc"} and "jansen_rit: running, because another" in said
    assert re.search(r"hopf_pc is stale: the step `Hopf fit` .* to 99 \(it is mended\)", said)


def test_a_notebook_of_your_own_runs_by_name_and_shows_a_figure_once(copy):
    cells = [nbformat.v4.new_code_cell(block) for block in examples("howto/tweak")]
    nbformat.write(nbformat.v4.new_notebook(cells=cells), copy / "notebooks/mine.ipynb")
    run_here("run", "--out", copy, "--chapters", "mine", real_kernel=True)
    outputs = [o for c in nbformat.read(copy / "notebooks/mine.ipynb", 4).cells for o in c.outputs]
    assert sum("image/png" in output.get("data", {}) for output in outputs) == 1


def test_inspect(built, capsys):
    run_here("inspect", built[0] / "simulated", "--json")
    found = json.loads(capsys.readouterr().out)
    assert list(found["recordings"][0]) == ["file", "subject", "split", "labels", "problem"]
    assert found["simulated"] and found["tasks"]["abnormal"]["kind"] == "binary"
