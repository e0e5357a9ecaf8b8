"""The chapters that present a brain model, each run once with all its things to try."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from chapter_pages import plain_text, shown_html, table_rows
from helpers import spectral_study
from things_to_try import as_options, suggestions
from without_kernel import run_here

from eegdr_lib import Study, get_model, log_z, page, plots, results
from eegdr_lib.fitting.fit import TABLE_SIZES
from eegdr_lib.methods import amortised
from eegdr_lib.models.catalogue import MODELS
from eegdr_lib.page import display
from eegdr_lib.plots.sliders import sliders_html
from eegdr_lib.study.settings import Settings


@pytest.fixture
def tried(tmp_path, monkeypatch):
    """Runs a chapter, and gives the study and what the page shows."""
    for optimiser in TABLE_SIZES:  # each new band and bound needs a table of starts of its own
        monkeypatch.setitem(TABLE_SIZES, optimiser, 500)

    def run(chapter, methods, *options):
        folder = spectral_study(tmp_path / "study", subjects=6, each=1).path
        Settings(methods=methods).save(folder)
        run_here("run", "--out", folder, "--chapters", chapter, *as_options(chapter), *options)
        study = Study(folder)
        markup = shown_html(study, chapter)
        assert "the library gets the same" in plain_text(markup)
        for method in methods:
            settings = study.latents(method).attrs["settings"]
            for name in settings.keys() & suggestions(chapter).keys() - {"bounds", "bands"}:
                assert settings[name] == suggestions(chapter)[name], (method, name)
        return study, markup

    return run


@pytest.fixture
def shown(monkeypatch):
    markup = []
    monkeypatch.setattr(display, "display", lambda content: markup.append(content.data))
    return markup


def assert_fitted_in(study, method, model, low, high):
    """The stored parameters are within the model's bounds, and their R² is that of this band."""
    fit = study.latents(method)
    theta = fit["z"].values[0].astype(float)
    lowest, highest = model.bounds.T
    assert np.all((theta > lowest - 1e-4) & (theta < highest + 1e-4))
    psd = study.epochs["psd"].sel(freq=slice(low, high)).mean("channel")
    errors = log_z(psd.values) - log_z(model.spectrum(theta, psd["freq"].values))
    np.testing.assert_allclose(fit["r2"], 1 - np.mean(errors**2, axis=1), atol=1e-3)


def test_corticothalamic(tried):
    methods = ["ctm_cma_avg", "ctm_post_avg"]
    study, markup = tried("corticothalamic", methods, "-p", "compared_epochs", 0)
    assert set(suggestions("corticothalamic")) == {"fmax", "bounds", "temperature"}
    for method in methods:
        assert_fitted_in(study, method, get_model("ctm", {"t0": (0.06, 0.14)}), 1, 30)
    assert study.latents("ctm_post_avg").attrs["settings"]["temperature"] == 0.05
    assert ["t0", "0.06", "0.14", "s"] in [row[2:] for row in table_rows(markup)]


def test_amortised(tried, monkeypatch, tmp_path):
    monkeypatch.setattr(amortised, "STEPS_PER_PASS", 2)
    monkeypatch.setenv("EEGDR_CACHE", str(tmp_path / "cache"))  # so that no other test gets it
    trainings = []
    train = amortised.train_amortised
    monkeypatch.setattr(
        amortised, "train_amortised", lambda *given: trainings.append(given[:3]) or train(*given)
    )
    study, _ = tried("amortised", ["ctm_nn_avg"])
    assert set(suggestions("amortised")) == {"amortised_passes", "anchor", "noisy"}
    assert trainings == [(1, False, 0)]
    assert study.latents("ctm_nn_avg").attrs["settings"]["passes"] == 1


def test_jansen_rit(tried):
    study, _ = tried("jansen_rit", ["jr_avg", "jr_pc"])
    assert set(suggestions("jansen_rit")) == {"bounds", "fmin", "optimiser"}
    model = get_model("jansen_rit", {"a": (90, 110), "b": (45, 55)})
    assert_fitted_in(study, "jr_avg", model, 4, 45)
    assert study.latents("jr_pc").attrs["settings"]["optimiser"] == "lm"


def test_wong_wang(tried):
    study, _ = tried("wong_wang", ["wong_wang_avg", "wong_wang_pc"])
    assert set(suggestions("wong_wang")) == {"bounds", "fmax"}
    model = get_model("wong_wang", suggestions("wong_wang")["bounds"])
    assert_fitted_in(study, "wong_wang_avg", model, 1, 20)


def test_hopf(tried):
    study, markup = tried("hopf", ["hopf_avg"])
    assert set(suggestions("hopf")) == {"bands", "free_baseline"}
    parameters = study.latents("hopf_avg")["z"][0].to_pandas()
    assert parameters["main_f0"].between(6, 14).all() and "(slow, main, fast)" in plain_text(markup)
    # Most of a z-scored spectrum is negative above 14 Hz.
    assert (parameters["fast_baseline"] == 0).all()


def test_measured(tried):
    study, markup = tried("measured", ["ctm_map_avg", "ctm_npe_avg"])
    assert suggestions("measured") == {"fmax": 30, "fmin": 3}
    settings = study.latents("ctm_npe_avg").attrs["settings"]
    assert (settings["fmin"], settings["fmax"]) == (3, 30)
    # The page's own fit, and its row of the stored one, are of the same band.
    rows = [row for row in table_rows(markup) if row[0] == "corticothalamic, best fit"]
    stored_r2 = float(study.latents("ctm_map_avg")["r2"].mean())
    assert [float(rows[0][2]), float(rows[1][1])] == pytest.approx([stored_r2] * 2, abs=1e-3)
    assert ["PCA", "5"] in [row[:2] for row in table_rows(markup)]  # four people train it


@pytest.mark.parametrize("name", MODELS)
def test_every_parameter_has_a_name_of_its_own_beside_its_symbol(name):
    model = get_model(name)
    titles = [plots.parameter_title(model, symbol) for symbol in model.parameter_names]
    words, brackets = zip(*(title.split(" (", 1) for title in titles))
    assert len(set(words)) == len(words) and not set(words) & set(model.parameter_names)
    assert all(map(str.startswith, brackets, model.parameter_names))


def test_a_symbol_is_named_by_its_own_model():
    assert plots.parameter_title(get_model("ctm"), "t0") == "delay (t0, in s)"
    assert plots.parameter_title(get_model("wong_wang"), "gamma") == "opening per spike (gamma)"
    assert plots.parameter_title(None, "low_beta_gamma") == "low_beta: half width (gamma, in Hz)"
    assert "half width (gamma, in Hz)" in sliders_html("hopf", [1.5, 10.5, 1, 0.5])

    class Mine(type(get_model("ctm"))):
        name = "mine"

    assert plots.parameter_title(Mine(), "alpha") == "alpha (in 1/s)"


def test_a_dot_is_the_median_of_a_recording(study):
    figure = plots.values_by_label(study, {"square": np.arange(108.0) ** 2}, "age")
    ages, dots = figure.axes[0].collections[0].get_offsets().T
    plt.close(figure)
    np.testing.assert_allclose(ages, study.labels["age"][::6])
    np.testing.assert_allclose(dots, np.median(np.arange(108).reshape(18, 6) ** 2, axis=1))


def test_the_quality_of_fits_counts_limits_and_faults(study):
    fit = study.extract("wong_wang_avg", optimiser="lm").load()
    model = get_model("wong_wang")
    fit["z"][:] = model.bounds.mean(axis=1)
    fit["z"][0, :54, 0] = model.bounds[0, 1]
    fit["stable"] = "epoch", np.arange(108) >= 27
    row = results.fit_quality({"mine": fit}, model).loc["mine"]
    assert (row["% at a limit"], row["% unstable"]) == (10, 25) and "% flagged" not in row


def test_low_passed_recordings_are_listed_with_their_labels(study, shown):
    filtered = pd.DataFrame({"corner": [30.0, 34.0], "order": 8.0}, ["s01.edf", "s04.edf"])
    page.show_low_passed(study, filtered)
    assert "2 of 18 recordings seem low-passed in the band, at a median of 32" in plain_text(
        shown[0]
    )
    rows = [row[:4] for row in table_rows(shown[1])[1:]]
    assert rows == [["s01.edf", "30", "8", "ill"], ["s04.edf", "34", "8", "well"]]


def test_a_setting_that_does_not_apply_is_named(shown):
    page.warn_unused("the trials are simulated", window=False)
    page.warn_unused("the trials are simulated", window=False, trial_rate=True)
    (warning,) = shown
    assert "Setting trial_rate changed nothing here, as the trials are" in plain_text(warning)
