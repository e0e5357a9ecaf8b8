"""The chapter `groups`: one estimator behind every result, and an effect worked through by hand."""

import html

import nbformat
import numpy as np
import pandas as pd
import pytest
import things_to_try
from helpers import spectral_study
from without_kernel import run_here

from eegdr_lib import Study, fit_measured, page, results
from eegdr_lib.building import notebooks
from eegdr_lib.building.summary import computed_pages
from eegdr_lib.core.errors import InputError
from eegdr_lib.data.tasks import Task
from eegdr_lib.results import interpretation, measured_fits


def test_what_the_chapter_invites_reaches_every_result(tmp_path, monkeypatch):
    folder = spectral_study(tmp_path / "study", subjects=8, each=1).path
    estimators = []

    def noting(function):
        def call(*arguments, **options):
            estimators.append(options.get("estimator", "map"))
            return function(*arguments, **options)

        return call

    monkeypatch.setattr(measured_fits, "fit_measured", noting(fit_measured))
    monkeypatch.setattr(interpretation, "remembered", lambda _, function, __: noting(function))
    options = *things_to_try.as_options("groups"), "-p", "simulated_epochs", 20
    run_here("run", "--out", folder, "--chapters", "groups", *options)
    assert estimators == ["posterior"] * 3  # the verdicts, the groups' spectra and the maps

    study = Study(folder)
    table = study.table("ctm_npe_avg")
    means = table.groupby("group")["t0"].mean()
    effects = pd.read_csv(folder / "results/groups.csv").set_index(["task", "quantity"])
    assert effects["effect"]["group", "t0"] == pytest.approx(means["ill"] - means["well"])
    np.testing.assert_allclose(pd.read_csv(folder / "results/parameters.csv")["t0"], table["t0"])

    spectra = pd.read_csv(folder / "results/group_spectra.csv").query("group == 'ill'")
    psd = study.epochs["psd"].values.mean(axis=1)[table["group"] == "ill"]
    np.testing.assert_allclose(spectra["data"], 1e12 * np.exp(np.log(psd).mean(axis=0)), rtol=1e-4)

    shown = html.unescape(nbformat.writes(notebooks.read(notebooks.path_of(folder, "groups"))))
    assert "The effect on <strong>decay rate (alpha)" in shown and "The two effects agree" in shown
    pages = {name: html.unescape(text) for name, text in computed_pages(study).items()}
    assert "corticothalamic, posterior (ctm_npe_avg)" in pages["summary"]
    assert "posterior means" in pages["methods"]


def test_a_method_without_the_measurements_terms_is_refused(study):
    with pytest.raises(InputError, match=r"ctm_cma_avg.*ctm_map_avg"):
        results.ensure_measured(study, "ctm_cma_avg")


@pytest.mark.parametrize("design", ["regression", "paired", "number", "conditions"])
def test_the_effect_by_hand_is_the_librarys_and_the_check_can_fail(design, monkeypatch):
    rng = np.random.default_rng(0)
    person = np.repeat(np.arange(20), 2)
    state = np.tile(["asleep", "awake"], 20)
    table = pd.DataFrame({"subject": person, "condition": state, "t0": rng.normal(size=40)})
    table["group"] = np.where(person < 7, "ill", "well")
    table["score"] = rng.normal(size=20)[person]
    table["sex"] = np.array(["F", "M", "F", ""] * 5)[person]
    task = {
        "paired": Task("condition", ("asleep", "awake")),
        "number": Task("score"),
    }.get(design, Task("group", ("ill", "well")))
    if design == "conditions":  # some people lack one
        table = table.drop([0, 5, 22, 33])

    said = []
    monkeypatch.setattr("eegdr_lib.page.display._show", lambda text, *_: said.append(text))
    cells = notebooks.original("groups").cells
    (source,) = [cell.source for cell in cells if "OLS(" in cell.source]
    scope = {"results": results, "page": page, "table": table, "shown_task": task}
    scope |= {"kinds": {"t0": "brain"}, "adjust_for": ["sex"], "worked_quantity": "t0"}
    exec(source, scope)
    assert "The two effects agree" in said[-1]

    wrong = scope["OLS"](-scope["people"]["value"], scope["predictors"]).fit()
    page.show_effect_check(scope["effect"], wrong)
    assert "The two effects differ" in said[-1]
