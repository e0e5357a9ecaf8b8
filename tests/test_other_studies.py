"""Everything after the epoch store, in studies of spectra, narrow bands and short epochs."""

import html
import re

import nbformat
import numpy as np
import pandas as pd
import pytest
import scipy.signal
import xarray as xr
from sklearn.decomposition import PCA
from without_kernel import run_here

from eegdr_lib import FREQS, InputError, Study, get_model, plots, results, welch
from eegdr_lib.building import notebooks
from eegdr_lib.building.chapters import BENCHMARK, CHAPTERS
from eegdr_lib.building.left_out import left_out_sentences, why_left_out
from eegdr_lib.building.staleness import discard_left_out_pages
from eegdr_lib.building.summary import computed_pages
from eegdr_lib.data.epoch_store import GATHERING, write_epoch_store
from eegdr_lib.data.omitted_steps import NO_ICA
from eegdr_lib.evaluation.identifiability import _Simulator
from eegdr_lib.methods import amortised, registry
from eegdr_lib.page.finding_wording import findings_html
from eegdr_lib.results.spectral_meaning import feature_slopes
from eegdr_lib.study.settings import Settings
from eegdr_lib.study.traits import TRAITS

GRID = np.arange(2, 30.1, 0.5)
AWAKE = np.array([10.5, -13.2, 5.8, -3.3, -0.4, 83.0, 300.0, 0.085])  # stable, with an alpha peak
DELAYS = {"well": 0.085, "ill": 0.105}


def spectra_study(folder, channels=("Cz",), freqs=GRID, unit="unstated"):
    """Twelve people with one spectrum each. The delay is 20 ms longer in those who are ill."""
    rng = np.random.default_rng(0)
    groups = np.array(["well", "ill"] * 6, object)
    theta = np.tile(AWAKE, (12, 1))
    theta[:, -1] = [DELAYS[group] + rng.normal(0, 0.002) for group in groups]
    noise = rng.lognormal(0, 0.05, (12, len(channels), len(freqs)))
    psd = 1e-9 * get_model("ctm").spectrum(theta, freqs)[:, None] * noise
    names = np.array([f"s{number:02}" for number in range(12)], object)
    per_epoch = dict.fromkeys(["epoch_id", "recording", "subject"], names)
    per_epoch |= {"split": np.full(12, "", object), "group": groups, "onset": np.zeros(12)}
    key = f"{channels}{freqs}"
    attributes = GATHERING.record({}, 42, [key]) | {
        "signals": key,
        "simulated": False,
        "data_name": "spectra",
        "power_unit": unit,
        "tasks": [["group", ["ill", "well"]]],
        "recordings": [
            {"file": name, "status": "used", "reason": "", "notes": ""} for name in names
        ],
    }
    Settings(methods=list(registry.BENCHMARK)).save(folder)
    part = xr.Dataset({"psd": (("epoch", "channel", "freq"), psd)})
    write_epoch_store(folder / "epochs.zarr", [part], per_epoch, channels, attributes, freqs, 0)
    return Study(folder)


@pytest.fixture
def one_channel(tmp_path):
    return spectra_study(tmp_path / "study")


def test_what_needs_signals_or_channels_is_left_out_with_its_reason(one_channel):
    wanted = {name for name in registry.BENCHMARK if one_channel.wants(name)}
    assert wanted == {name for name in registry.BENCHMARK if name.endswith("_avg")}
    left_out = [chapter for chapter in CHAPTERS if why_left_out(one_channel, chapter)]
    assert left_out == ["results_medium", "robustness", "vqgan"]
    assert left_out_sentences(one_channel)[0] == (
        "Left out, as the data are spectra, and not signals: the methods eegnet, riemann, c22; "
        "the chapter robustness."
    )
    with pytest.raises(InputError, match=r"c22 cannot be used .* spectra, and not signals"):
        one_channel.extract("c22")
    with pytest.raises(InputError, match=r"'pc' cannot be used .* only one channel"):
        one_channel.add_method("mine", PCA(2), "pc")


def test_a_usual_study_lacks_nothing_and_keeps_its_keys(study):
    assert left_out_sentences(study) == []
    assert study.extract("pca_avg").attrs["settings"]["freqs"] is None


def test_channels_without_a_place_are_fitted_and_not_mapped(tmp_path):
    unplaced = spectra_study(tmp_path / "unplaced", ("left", "right", "Cz", "Pz"))
    assert unplaced.wants("pca_pc") and not TRAITS["scalp"].is_in(unplaced)
    channels = ["F3", "F4", "other", "O1", "O2"]
    assert TRAITS["scalp"].is_in(spectra_study(tmp_path / "placed", tuple(channels)))
    figure = plots.topomaps({"": np.array([1, 2, 99, 3, 4.0])}, channels)
    assert figure.axes[0].images[0].get_clim() == (1, 4)


@pytest.mark.parametrize("chapter", BENCHMARK)
def test_a_chapter_for_spectra_has_one_title_and_no_talk_of_signals(chapter):
    if "needs" in CHAPTERS[chapter]:
        return
    notebook = notebooks.original(chapter, TRAITS)
    text = "\n".join(cell.source for cell in notebook.cells)
    assert len(re.findall(r"(?m)^# ", notebook.cells[0].source)) == 1
    assert sum(notebooks.tagged(cell, "parameters") for cell in notebook.cells) == 1
    assert not re.findall(r"\b(?:10 s|177|[Cc]lean\w*|ICA|FREQS)\b|µV", text)


def test_every_tag_names_a_trait_and_the_first_answer_needs_none():
    for chapter, page in CHAPTERS.items():
        assert page.get("needs", "signals") in TRAITS
        for cell in notebooks._source(page.get("source", chapter)).cells:
            traits = re.findall(r"(?:needs|without)-(\S+)", " ".join(cell.metadata.get("tags", [])))
            assert set(traits) <= set(TRAITS)
            assert not (traits and notebooks.tagged(cell, "first-page"))


def test_methods_work_on_the_studys_grid_and_fmin_and_fmax_limit_it(one_channel):
    true_delays = one_channel.labels["group"].map(DELAYS)
    fit = one_channel.extract("ctm_lm_avg", fmin=1.0, fmax=45.0)
    np.testing.assert_allclose(fit["z"].sel(feature="t0")[0], true_delays, atol=0.01)
    assert one_channel.add_method("mine", get_model("wong_wang"))["r2"].min() > 0.5
    assert one_channel.extract("hopf_avg", fmax=13)["feature"].values[-1] == "alpha_baseline"
    shares = 10 ** one_channel.extract("bandpower_avg")["z"][0]
    psd = one_channel.epochs["psd"].values[:, 0]
    np.testing.assert_allclose(shares[:, 0], psd[:, GRID < 4].sum(1) / psd.sum(1), rtol=1e-5)
    with pytest.raises(InputError, match="fmax"):
        one_channel.extract("hopf_avg", fmax=60)


def test_a_hopf_band_with_too_few_bins_is_left_out(tmp_path):
    coarse = spectra_study(tmp_path / "study", freqs=np.arange(1.0, 41))
    assert list(coarse.extract("hopf_avg")["feature"][::4]) == ["theta_A", "alpha_A", "beta_A"]


def test_the_amortised_network_learns_another_grid(one_channel, monkeypatch):
    def mean_r2(steps):
        monkeypatch.setattr(amortised, "STEPS_PER_PASS", steps)
        method = registry.make_method("ctm_nn_avg", freqs=GRID)
        method.weights_ = amortised.train_amortised(1, True, 0.3, "cpu", GRID)["weights"].values
        return float(method.encode(one_channel.epochs["psd"].values)["r2"].mean())

    assert mean_r2(60) > max(0.85, mean_r2(1))


@pytest.mark.parametrize(
    ("freqs", "seconds", "windows"), [(FREQS, 4, 1), (FREQS, 60, 29), (GRID, None, 9)]
)
def test_simulated_epochs_are_as_noisy_as_their_length_implies(freqs, seconds, windows):
    simulate = _Simulator(freqs, seconds)
    psd = simulate(np.ones((100, len(simulate.long_grid))), np.random.default_rng(0))
    # Welch (1967): half-overlapping Hann windows are correlated by 1/36 in power.
    variance = (1 + 2 / 36 * (windows - 1) / windows) / windows
    assert psd.shape == (100, len(freqs))
    assert psd.var() / psd.mean() ** 2 == pytest.approx(variance, rel=0.1)


def test_only_nuisances_that_the_spectra_show_are_screened(tmp_path):
    wide = np.arange(2, 40.1, 0.5)
    study = spectra_study(tmp_path / "wide", freqs=wide)
    high_power = study.epochs["psd"].values[:, 0, wide >= 35].sum(axis=1)
    nuisances = results.nuisances(study)
    assert list(nuisances) == ["high_frequency_power", "high_frequency_share", "amplitude"]
    np.testing.assert_allclose(nuisances["high_frequency_power"], np.log10(high_power), rtol=1e-6)
    normalised = spectra_study(tmp_path / "narrow", unit="relative")
    normalised.extract("pca_avg")
    assert results.nuisances(normalised).empty and results.screen_confounds(normalised).empty


def test_a_parameters_meaning_is_what_it_does_to_the_models_spectrum():
    model = get_model("ctm")
    freqs = np.geomspace(2, 30, 20_000)

    def features(theta):
        decibels = 10 * np.log10(model.spectrum(theta, freqs))
        above_law = scipy.signal.detrend(decibels)
        peak = np.where((freqs > 6) & (freqs < 14), above_law, -np.inf).argmax()
        exponent = -np.polyfit(np.log10(freqs), decibels / 10, 1)[0]
        return np.array([freqs[peak], above_law[peak], exponent])

    slopes = feature_slopes(model, AWAKE[None], 2, 30)
    longer = np.r_[np.zeros(7), 0.002]
    more_x = np.r_[0.01 * (1 - AWAKE[1]), np.zeros(7)]  # X = G_ee / (1 - G_ei)
    for quantity, size, change in (("t0", 0.002, longer), ("X", 0.01, more_x)):
        expected = features(AWAKE + change / 2) - features(AWAKE - change / 2)
        np.testing.assert_allclose(size * slopes.loc[quantity], expected, rtol=0.05, atol=2e-3)
    assert slopes.loc["t0", "peak_hz"] < 0 < slopes.loc["Y", "peak_db"]


def test_a_study_of_spectra_gets_its_pages(one_channel):
    folder = one_channel.path
    command = [
        "run",
        "--out",
        folder,
        "--chapters",
        "groups,robustness",
        "-p",
        "simulated_epochs",
        60,
    ]
    said = run_here(*command)
    assert "robustness: left out, as the data are spectra" in said
    assert notebooks.chapters_in(folder) == ["groups"]
    assert "scalp" not in nbformat.writes(notebooks.read(notebooks.path_of(folder, "groups")))
    assert "groups: up to date" in run_here(*command)

    effects = pd.read_csv(folder / "results/groups.csv").assign(covariates="")
    delay = effects.set_index("quantity").loc["t0"]
    assert delay["effect"] == pytest.approx(0.02, abs=0.004)
    psd = one_channel.epochs["psd"].sel(freq=slice(6, 13))[:, 0].to_pandas()
    peaks = psd.idxmax(axis=1).groupby(one_channel.labels["group"].to_numpy()).mean()
    assert delay["peak_hz"] == pytest.approx(peaks["ill"] - peaks["well"], abs=0.5)
    text = findings_html(effects[effects["quantity"] == "t0"])
    assert "slows the peak by" in text and "ms longer in ill" in text

    pages = computed_pages(Study(folder))
    assert "not a measurement of synapses" in pages["summary"]
    assert pages["summary"].count("robustness") == 1 and "12 spectra" in pages["summary"]
    assert "from 2 to 30 Hz by maximum" in pages["methods"]
    dictionary = (folder / "results/parameters_dictionary.csv").read_text("utf-8")
    assert not re.findall(r"(?i)\bclean|\bnan\b|µV|10 s", " ".join([*pages.values(), dictionary]))


def test_pages_that_new_data_do_not_allow_go_unless_they_were_edited(one_channel):
    folder = one_channel.path
    for chapter in ("robustness", "results_medium"):
        notebook = notebooks.original(chapter)
        if chapter == "results_medium":
            notebook.cells.append(nbformat.v4.new_markdown_cell("Mine."))
        notebooks.write(notebooks.path_of(folder, chapter), notebook)
    discard_left_out_pages(one_channel)
    assert notebooks.chapters_in(folder) == ["results_medium"]


def test_a_run_whose_methods_are_all_left_out_says_why(one_channel):
    Settings().save(one_channel.path)
    options = "--chapters", "baselines", "--methods", "c22"
    said = run_here("run", "--out", one_channel.path, *options, statuses=(2,))
    assert "No method remains" in said and "spectra, and not signals: the method c22" in said


def test_a_study_of_short_epochs_in_a_narrow_band_is_disturbed_and_described_as_it_is(study):
    epochs = study.epochs.isel(time=slice(0, 768)).sel(freq=slice(2, 30)).load()
    freqs = epochs["freq"].values
    epochs["psd"] = epochs["psd"].dims, welch(epochs["signal"].values, freqs)
    rows = [row | {"notes": NO_ICA} for row in epochs.attrs["recordings"]]
    labels = {name: column.to_numpy() for name, column in study.labels.items()}
    channels = tuple(epochs["channel"].values)
    attributes = epochs.attrs | {"recordings": rows}
    write_epoch_store(
        study.path / "epochs.zarr", [epochs], labels, channels, attributes, freqs, 768
    )
    study.extract("bandpower_avg")
    table = results.robustness_table(study, {"gain": [2], "low_pass": [10]}, 18)
    shifts = table.groupby("disturbance")["shift"].max()
    assert shifts["gain"] < 1e-4 and shifts["low_pass"] > 1
    paragraph = html.unescape(computed_pages(study)["methods"])
    assert "cut into 6 s epochs" in paragraph and "limited to 2-30 Hz" in paragraph
    assert "ICA" not in paragraph and "AutoReject" in paragraph
