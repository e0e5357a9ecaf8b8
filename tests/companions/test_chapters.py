"""The optional chapters, run once on simulated data with all their things to try."""

import itertools
import re
from collections import defaultdict
from functools import partial
from types import SimpleNamespace

import matplotlib.pyplot as plt
import numba
import numpy as np
import pandas as pd
import pytest
from chapter_pages import plain_text, shown_html, table_rows
from helpers import spectral_study
from matplotlib.text import Text
from things_to_try import as_options, suggestions
from without_kernel import run_here

from eegdr_lib import Study, evaluation, fit_spectra
from eegdr_lib.building.render import render
from eegdr_lib.companions import common, lfads, phase_states
from eegdr_lib.companions.vqgan import augmenting
from eegdr_lib.evaluation import speed
from eegdr_lib.fitting import baselines

pytestmark = pytest.mark.xdist_group("companions")
TINY = {"seizure_passes": 1, "max_segments": 240, "phase_passes": 1, "max_chunks": 72}
TINY |= {"lfads_passes": 1, "vqgan_passes": 1, "decoder_steps": 1}
METRICS = {
    "seizure_vae": "pcc",
    "phase_states": "distance_ratio",
    "lfads": "lorenz_r2",
    "vqgan": "spectrum_r",
}
CHAPTERS = [*METRICS, "speed"]
SPIED_ON = [
    (phase_states, "encode_phases"),
    (lfads, "infer"),
    (augmenting, "vary"),
    (evaluation, "race"),
]
CODE_NAME = re.compile(r"[a-z0-9]_[a-z]|\b(vae|dae|pca|pcc|ica|mae|knn|green)\b")


def short_umap(points, dimensions, seed):
    """A few rounds in plain Python, since compiling UMAP takes longer than all else here."""
    with pytest.MonkeyPatch.context() as patched:
        patched.setattr(numba.config, "DISABLE_JIT", True)
        import umap

        patched.setattr(umap, "UMAP", partial(umap.UMAP, n_epochs=11))
        return common.umap_embedding(points, dimensions, seed)


@pytest.fixture(scope="module")
def ran(tmp_path_factory):
    """The study, what the command said, the calls that were spied on, and the figures' labels."""
    folder = spectral_study(tmp_path_factory.mktemp("optional") / "study", 12, each=2).path
    calls = defaultdict(list)
    labels = []
    close = plt.close

    def spy(function, *arguments):
        result = function(*arguments)
        calls[function.__name__].append(SimpleNamespace(arguments=arguments, result=result))
        return result

    def draw_and_close(which):
        for figure in map(plt.figure, plt.get_fignums()):
            figure.draw_without_rendering()
            labels.extend(text.get_text() for text in figure.findobj(Text))
        close(which)

    options = [part for item in TINY.items() for part in ("-p", *item)]
    options += [part for chapter in CHAPTERS for part in as_options(chapter)]
    # By this clock, a race is over after one round.
    clock = SimpleNamespace(perf_counter=itertools.count(step=0.6).__next__)
    plt.close("all")
    with pytest.MonkeyPatch.context() as patched:
        for module, name in SPIED_ON:
            patched.setattr(module, name, partial(spy, getattr(module, name)))
        patched.setattr(phase_states, "umap_embedding", short_umap)
        patched.setattr(speed, "time", clock)
        short_pycma = partial(baselines.minimise_by_pycma, max_iterations=5)
        patched.setattr(baselines, "minimise_by_pycma", short_pycma)
        patched.setattr(plt, "close", draw_and_close)
        chosen = "--chapters", ",".join(CHAPTERS)
        said = run_here("run", "--out", folder, *chosen, *options, render=render)
    return SimpleNamespace(study=Study(folder), said=said, calls=calls, labels=labels)


def result_rows(ran, chapter):
    return pd.read_csv(ran.study.path / f"results/{chapter}.csv")


def test_the_book_is_built_without_a_warning(ran):
    assert "warning" not in ran.said.lower()
    for chapter in CHAPTERS:
        page = (ran.study.path / f"html/notebooks/{chapter}.html").read_text("utf-8")
        assert "Simulated data." in page


@pytest.mark.parametrize(("chapter", "metric"), METRICS.items())
def test_a_companion_scores_beside_a_control_and_decides_by_an_interval(ran, chapter, metric):
    rows = result_rows(ran, chapter).set_index("metric").loc[[metric]]
    assert len(rows) and rows[["value", "control"]].notna().all(axis=None)
    contests = result_rows(ran, chapter).dropna(subset="verdict")
    assert len(contests) and contests["unit"].str.endswith("subject").all()
    decided = contests[contests["verdict"] != "cannot tell"]
    assert (decided["difference_low"] * decided["difference_high"] > 0).all()
    text = plain_text(shown_html(ran.study, chapter))
    assert "the library gets the same" in text and "changed nothing" not in text


def test_code_names_stand_only_in_their_own_column(ran):
    assert len(ran.labels) > 500 and not list(filter(CODE_NAME.search, ran.labels))
    for chapter in CHAPTERS:
        for table in shown_html(ran.study, chapter).split("<table>")[1:]:
            headings, *rows = table_rows(table)
            n_titled = len(headings) - (headings[-1] == "code name")
            cells = [cell for row in [headings, *rows] for cell in row[:n_titled]]
            assert not list(filter(CODE_NAME.search, cells)), chapter


def test_what_seizure_vae_suggests_reaches_its_results(ran):
    assert set(suggestions("seizure_vae")) == {"seizure_latents", "seizure_bands"}
    copies = result_rows(ran, "seizure_vae").query("metric == 'pcc' and model == 'pca'")
    assert list(copies["band"]) == ["slow", "fast", "full"]
    assert copies["value"].max() < 0.9  # with 50 components, PCA's copies are perfect


def test_what_phase_states_suggests_reaches_its_results(ran):
    suggested = suggestions("phase_states")
    assert set(suggested) == {"circular", "phase_latents", "channels"}
    agreement = result_rows(ran, "phase_states").set_index("metric").loc["phase_agreement"]
    for call, column in zip(ran.calls["encode_phases"], ["value", "untrained"], strict=True):
        chunks, held_out, _, circular = call.arguments[:4]
        assert list(chunks.channels) == suggested["channels"] and circular is False
        assert call.result.sizes["channel"] == 6 and call.result.sizes["latent"] == 4
        errors = call.result["rebuilt"].values - chunks.phase[held_out]
        assert agreement[column] == pytest.approx(np.cos(errors).mean(), abs=1e-5)


def test_what_lfads_suggests_reaches_its_results(ran):
    assert set(suggestions("lfads")) == {"lorenz_noise", "lorenz_trials", "posterior_samples"}
    assert "learned from 225 trials" in plain_text(shown_html(ran.study, "lfads"))
    assert ran.calls["infer"][0].arguments[2] == 1
    rebuilding = result_rows(ran, "lfads").set_index("metric").loc["reconstruction_r2"]
    # Four steps are averaged, so a fifth of the variance is noise. PCA keeps 3 of its 32 axes.
    assert rebuilding["control_name"] == "PCA"
    assert rebuilding["control"] == pytest.approx(0.8 + 0.2 * 3 / 32, abs=0.03)


def test_what_vqgan_suggests_reaches_its_results_and_its_decoders(ran):
    assert set(suggestions("vqgan")) == {"replaced_codes", "similarities", "training_similarity"}
    shifts = result_rows(ran, "vqgan").query("metric == 'spectral_shift_db'")
    assert shifts[["replaced", "similarity"]].to_numpy().tolist() == [[25, 95], [25, 0]]
    assert ran.calls["vary"]
    for call in ran.calls["vary"]:
        codes, _, _, similarity, _ = call.arguments
        assert similarity == 0 and np.all(np.sum(call.result != codes, axis=1) == 25)
    # However few the epochs are, each kind of copy trains decoders of its own.
    errors = result_rows(ran, "vqgan").query("metric == 'mae' and model == 'green'")
    assert errors["value"].nunique() == len(augmenting.SETTINGS)


def test_what_speed_suggests_reaches_its_results(ran):
    assert set(suggestions("speed")) == {"raced_spectra", "baseline_spectra"}
    _, psd, _ = ran.calls["race"][0].arguments
    assert len(psd) == 5
    race = result_rows(ran, "speed").set_index("case")
    first_r2 = fit_spectra("ctm", psd[:1], ran.study.freqs, "lm")["r2"].item()
    assert race.loc["ctm_lm", "ours_r2"] == pytest.approx(first_r2)
    assert race.loc["hopf", "ours_r2"] == pytest.approx(race.loc["hopf", "baseline_r2"])
