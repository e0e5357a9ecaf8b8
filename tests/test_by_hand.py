"""A chapter that is run without `eegdr run`: by plain papermill, or in JupyterLab in a browser."""

import json
import os
import re
import secrets
import shlex
import shutil
import subprocess
import sys
import time

import pandas as pd
import pytest
from helpers import ROOT, run
from IPython import InteractiveShell
from papermill.cli import _resolve_type
from papermill.translators import translate_parameters
from without_kernel import run_here

from eegdr_lib.building.cli import _parameter_value
from eegdr_lib.data.label_columns import LABEL_COLUMNS
from eegdr_lib.page.papermill_words import read_injected_words
from eegdr_lib.results import choose_covariates

BROWSERS = ("chromium", "chromium-browser", "google-chrome")
PATIENCE_MS = 300_000  # for a busy machine


def options_in_the_manual():
    pages = [ROOT / "README.md", *ROOT.glob("book/**/*.md")]
    text = "\n".join(page.read_text() for page in pages)
    options = re.findall(r"""-p ([a-z_]+) ('[^']*'|"[^"]*"|[^\s`]+)""", text)
    return {(name, shlex.split(value)[0]) for name, value in options}


def test_papermill_reads_every_value_of_the_manual_as_the_command_does():
    options = options_in_the_manual() | {("covariates", "none"), ("task", "NONE")}
    assert ("ica", "false") in options and len(options) > 20
    shell = InteractiveShell()
    for name, text in sorted(options):
        added_cell = translate_parameters("python3", "python", {name: _resolve_type(text)})
        shell.run_cell(added_cell, store_history=True)
        shell.run_cell("linestyle = 'none'", store_history=True)
        read_injected_words(shell)
        assert repr(shell.user_ns[name]) == repr(_parameter_value(text))
        assert shell.user_ns["linestyle"] == "none"


def test_the_word_none_in_a_notebook_means_no_covariates():
    people = pd.DataFrame({"subject": ["a", "b"], "age": [60.0, 70.0]})
    people.attrs[LABEL_COLUMNS] = {"age": "age"}
    assert choose_covariates(people, "age") == ["age"] and not choose_covariates(people, "none")


@pytest.fixture
def lab(study, tmp_path):
    """The address of the study's notebooks in JupyterLab, with a field for the file's name."""
    pytest.importorskip("jupyterlab")
    token, home = secrets.token_hex(), tmp_path / "jupyter"
    folders = ("JUPYTER_CONFIG_DIR", "JUPYTER_DATA_DIR", "JUPYTER_RUNTIME_DIR", "IPYTHONDIR")
    environment = os.environ | dict.fromkeys(folders, str(home)) | {"JUPYTER_TOKEN": token}
    environment["PYTHONPATH"] = str(ROOT)
    command = [sys.executable, "-m", "jupyterlab", study.path / "notebooks", "--no-browser"]
    command += ["--allow-root", "--ip=127.0.0.1", "--LabApp.extension_manager=readonly"]
    (study.path / "notebooks").mkdir(exist_ok=True)
    with subprocess.Popen(command, env=environment) as server:
        while not (announced := list(home.glob("jpserver-*-open.html"))):
            assert server.poll() is None, "JupyterLab has stopped"
            time.sleep(0.2)
        details = json.loads((home / announced[0].name.replace("-open.html", ".json")).read_text())
        yield f"{details['url']}lab/tree/{{}}?token={token}"
        server.terminate()


@pytest.fixture
def tab():
    browser_path = next(filter(None, map(shutil.which, BROWSERS)), None)
    if not browser_path:
        pytest.skip("needs Chromium or Chrome on the PATH")
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=browser_path)
        page = browser.new_page()
        page.set_default_timeout(PATIENCE_MS)
        yield page
        browser.close()


def test_a_value_that_is_changed_in_jupyterlab_shows_on_the_rendered_page(study, tab, lab):
    run_here("run", "--out", study.path, "--chapters", "hopf", "--methods", "hopf_avg")
    assert study.latents("hopf_avg").sizes["feature"] == 16

    tab.goto(lab.format("hopf.ipynb"))
    tab.get_by_text("| Idle").wait_for()
    tab.locator(".cm-line", has_text="fmax = 45.0").click()
    tab.keyboard.press("End")
    for _ in "45.0":
        tab.keyboard.press("Backspace")
    tab.keyboard.type("13.0")
    tab.get_by_role("menuitem", name="Run", exact=True).click()
    tab.get_by_text("Run All Cells", exact=True).click()
    tab.get_by_text("12 parameters account for").wait_for()
    tab.get_by_text("| Idle").wait_for()
    with tab.expect_response(lambda response: response.request.method == "PUT"
                             and "contents/hopf.ipynb" in response.url):  # fmt: skip
        tab.keyboard.press("ControlOrMeta+s")

    run("render", study.path)
    tab.goto((study.path / "html/notebooks/hopf.html").as_uri())
    shown = tab.locator("article").inner_text()
    assert "fmax = 13.0" in shown and "12 parameters account for" in shown
    assert "out of date" not in shown and "Traceback" not in shown
    assert study.latents("hopf_avg").sizes["feature"] == 12  # the beta band's four are gone
