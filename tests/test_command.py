"""The command and the package, where no finished book is needed."""

import re
import subprocess
import sys
import zipfile
from pathlib import Path

import pandas as pd
import pytest
from helpers import ROOT, eeg, eegdr, examples, write_edf
from without_kernel import run_here

from eegdr_lib.building import chapters, notebooks


def test_the_example_on_the_api_page_runs():
    exec(examples("reference/api")[0], scope := {})
    assert scope["fit"]["r2"] > 0.99


@pytest.mark.posix("file names with < and |")
def test_users_text_stays_text_and_header_names_stay_out(tmp_path):
    names = ["<img src=x onerror=alert(1)>", "=cmd|$x^$ {a} *b*", "[link](evil) `c`", "d", "e", "f"]
    for number, name in enumerate(names):
        write_edf(
            tmp_path / f"data/{name}.edf", eeg(seed=number), patient="MRN F 02-MAY-1951 Secret_Name"
        )
    (tmp_path / "data/<script>alert(2)<.edf").write_bytes(b"broken")
    rows = [(f"{name}.edf", ["<b>ill</b>", "_$\\bad$"][n % 2]) for n, name in enumerate(names)]
    pd.DataFrame(rows, columns=["file", "<i>group"]).to_csv(
        tmp_path / "data/labels.csv", index=False
    )
    folder = tmp_path / 'stu"dy $x'
    only_cleaning = "--chapters", "preprocessing", "-p", "compared_recordings", 0
    eegdr("run", "--data", tmp_path / "data", "--out", folder, *only_cleaning)
    text = (folder / "html/notebooks/preprocessing.html").read_text()
    assert "&lt;b&gt;ill" in text and "&lt;script&gt;alert(2)" in text
    assert not re.search(r"<img src=x|<script>alert|<b>ill|href=\"evil", text)
    assert "\n'=cmd" in (folder / "results/recordings.csv").read_text()
    written = b"".join(path.read_bytes() for path in folder.rglob("*") if path.is_file())
    assert b"Secret_Name" not in written and b"MAY-1951" not in written


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--methods", "pca_av"], "Did you mean 'pca_avg'"),
        (["--chapters", "hop"], "Did you mean 'hopf'"),
        (["-p", "fmaxx", "30"], "Did you mean 'fmax'"),
        (["--data", "absent"], "does not exist"),
        (["--out", "."], "is not a study"),
        (["--chapters", "hopf"], "Run the chapter `preprocessing` first"),
    ],
)
def test_wrong_input_is_one_message_and_status_2(tmp_path, monkeypatch, arguments, cause):
    (tmp_path / "thesis.txt").write_text("precious")
    monkeypatch.chdir(tmp_path)
    if "hopf" in arguments:  # this one comes the whole way, from a kernel to the shell
        said = eegdr("run", *arguments, status=2).stderr
    else:
        said = run_here("run", *arguments, statuses=(2,))
    assert cause in said and "Traceback" not in said
    assert (tmp_path / "thesis.txt").read_text() == "precious"


def test_help_loads_no_heavy_library():
    script = "import sys, eegdr_lib.building.cli; assert not {'numpy', 'pandas'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", script], check=True)


def test_the_wheel_carries_the_book_and_uses_its_own_networks(tmp_path):
    subprocess.run(
        [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path],
        cwd=ROOT,
        check=True,
    )
    wheel = zipfile.ZipFile(next(tmp_path.glob("*.whl")))
    names = wheel.namelist()
    wanted = [
        "_config.yml",
        "_toc.yml",
        "book/index.md",
        *(f"notebooks/{page.get('source', c)}.py" for c, page in chapters.CHAPTERS.items()),
    ]
    assert {f"eegdr_lib/_book/{name}" for name in wanted} <= set(names)
    assert "eegdr_lib/plots/book.mplstyle" in names
    wheel.extractall(tmp_path / "installed")
    script = """
import sys
from eegdr_lib import FREQS
from eegdr_lib.fitting.neural_posterior import SHIPPED_MODEL, posterior_network
from eegdr_lib.nn import shipped
assert "weights" in posterior_network(SHIPPED_MODEL, FREQS, None, "cpu")
assert posterior_network(SHIPPED_MODEL, FREQS[4:], None, "cpu").attrs["any_grid"]
assert "weights" in shipped.shipped_network("ctm_nn") and "torch" not in sys.modules
print(shipped.WEIGHTS_FOLDER)
"""
    used = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path / "installed")
    assert Path(used.decode().strip()).is_relative_to(tmp_path)


def test_the_reference_lists_every_notebook_parameter():
    text = (ROOT / "book/reference/parameters.md").read_text()
    for chapter in chapters.CHAPTERS:
        for name in notebooks.parameter_names(notebooks.original(chapter)):
            assert f"`{name}`" in text, f"{chapter}: {name}"
