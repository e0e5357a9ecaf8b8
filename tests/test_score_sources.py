"""Where a score comes from: planted causes, the sentence, and the chapter `confounds`."""

import html

import nbformat
import numpy as np
import pandas as pd
import pytest
from planted_sources import BUMP_HZ, planted_study
from things_to_try import as_options, suggestions
from without_kernel import run_here

from eegdr_lib import Study, plots, results
from eegdr_lib.page.score_sources import source_sentence
from eegdr_lib.results import score_parts
from eegdr_lib.study.readouts import Readout, scored

pytestmark = pytest.mark.xdist_group("sources of scores")
FIT = "ctm_map_avg"


@pytest.fixture(scope="module", autouse=True)
def _few_draws():
    with pytest.MonkeyPatch.context() as patched:
        patched.setattr("eegdr_lib.study.fold_latents.DRAWS", 1)
        yield


@pytest.fixture(scope="module")
def planted(tmp_path_factory):
    study = planted_study(tmp_path_factory.mktemp("planted"), np.random.default_rng(0))
    study.extract(FIT)
    return study


@pytest.fixture(scope="module")
def sources(planted):
    return results.source_table(planted, FIT)


def test_each_planted_cause_shows_in_its_own_part(sources):
    assert list(sources)[:6] == ["task", "part", "metric", "value", "ci_low", "ci_high"]
    auc = sources.query("metric == 'roc_auc'").pivot(index="task", columns="part", values="value")
    best_parts = auc[["brain", "measurement", "residual"]].idxmax(axis=1)
    for cause, part in {"delay": "brain", "filter": "measurement", "bump": "residual"}.items():
        assert best_parts[cause] == part and auc.at[cause, part] > 0.9
    assert "brain's parameters carry the score for delay" in source_sentence(sources, "delay")
    assert "adding the measurement's terms raises that" in source_sentence(sources, "filter")
    on_the_bump = source_sentence(sources, "bump")
    assert "what the fit leaves over" in on_the_bump and "carry the score" not in on_the_bump
    assert "no score to trace" in source_sentence(sources, "coin")


def test_the_residuals_differ_at_the_bump(planted):
    effects = results.residual_effects(planted, FIT).query("p_corrected < 0.05")
    bump = effects.query("task == 'bump' and effect > 0").set_index("freq")["effect"]
    assert bump.idxmax() == BUMP_HZ and np.all(np.abs(bump.index - BUMP_HZ) <= 1)
    assert bump.max() == pytest.approx(10 * np.log10(2), abs=0.6)
    assert set(effects["task"]) == {"bump"}


def test_the_residual_is_what_the_fit_left(planted):
    residual = results.spectrum_parts(planted, FIT)["residual"].values
    decibels = 10 * np.log10(planted.epochs["psd"].values[:, 0])
    r2 = 1 - residual.var(axis=1) / decibels.var(axis=1)
    np.testing.assert_allclose(r2, planted.latents(FIT)["r2"], atol=1e-5)


def test_held_out_residuals_do_not_shape_the_components(planted, monkeypatch):
    parts, held_out = results.spectrum_parts(planted, FIT), planted.held_out[0]
    monkeypatch.setattr(score_parts, "spectrum_parts", lambda *_: parts)
    before = score_parts._features_of(planted, FIT, "residual", 8)(held_out)
    parts["residual"].values[held_out, :5] += 20
    after = score_parts._features_of(planted, FIT, "residual", 8)(held_out)
    np.testing.assert_allclose(after[~held_out], before[~held_out])
    assert not np.allclose(after[held_out], before[held_out])


def test_parts_are_scored_as_methods_are_and_stored(planted, sources, monkeypatch):
    planted.extract("pca_avg")
    as_a_method = scored(planted, ["pca_avg"], Readout()).query("level == 'subject'")
    columns = ["value", "ci_low", "ci_high", "p_value"]
    np.testing.assert_allclose(sources.query("part == 'pca'")[columns], as_a_method[columns])
    monkeypatch.setattr(score_parts, "cross_validate", None)
    pd.testing.assert_frame_equal(results.source_table(planted, FIT), sources)


def test_the_figure_is_drawn_from_the_published_file(sources, tmp_path):
    sources.to_csv(tmp_path / "sources.csv", index=False)
    figure = plots.source_scores(pd.read_csv(tmp_path / "sources.csv"))
    drawn = figure.axes[0].collections[-1].get_offsets()[:, 0]
    np.testing.assert_allclose(drawn, sources.query("metric == 'roc_auc'")["value"][:7])


@pytest.mark.parametrize(
    ("changes", "conclusion"),
    [
        ({}, "carry the score"),
        ({"brain+residual": {"value": 0.99}}, "carry the score"),  # a point score decides nothing
        ({"brain+residual": {"difference_low": 0.01}}, "outside what the model calls brain"),
        ({"measurement": {"difference_high": 0.01}}, "is shown to add to the brain"),
        ({"measurement": {"difference": 0.1, "difference_high": 0.3}}, "may not be the brain"),
        ({"measurement": {"difference_low": 0.01}}, "terms instead raises"),
        ({"pca": {"difference_low": 0.01}}, "lead for &lt;b&gt; lies outside"),
        ({"brain": {"p_value": 0.2}}, "is open"),
    ],
)
def test_the_sentence_follows_the_paired_intervals(changes, conclusion):
    usual = {"task": "<b>", "metric": "roc_auc", "value": 0.8, "chance": 0.5, "p_value": 0.005}
    usual["estimator"] = FIT
    usual |= {"difference": -0.1, "difference_low": -0.2, "difference_high": -0.05}
    rows = [usual | {"part": part} | changes.get(part, {}) for part in score_parts.PARTS]
    text = source_sentence(pd.DataFrame(rows), "<b>")
    assert conclusion in text and "&lt;b&gt;" in text and ". " not in text
    assert source_sentence(pd.DataFrame(rows), "another") == ""


def _run_chapter(study, *options):
    run_here("run", "--out", study.path, "--chapters", "confounds", *options)
    cells = nbformat.read(study.path / "notebooks/confounds.ipynb", 4).cells
    return html.unescape("".join(out.text for cell in cells for out in cell.get("outputs", [])))


def test_the_chapter_fits_what_it_lacks_and_takes_every_suggestion(planted, tmp_path):
    psd = 1e12 * planted.epochs["psd"].values[:16]
    labels = planted.labels[["subject", "bump"]][:16].assign(age=[np.nan, *range(30, 45)])
    study = Study.from_spectra(tmp_path, psd, planted.freqs, labels, spectra_unit="linear")
    study.extract("bandpower_avg")
    text = _run_chapter(study, *as_options("confounds"))
    assert text.count("the library gets the same") == 2
    tried = suggestions("confounds")
    sources = pd.read_csv(study.path / "results/sources.csv")
    assert set(sources["estimator"]) == {tried["split_fit"]}
    for size, is_published in {tried["residual_size"]: True, 8: False}.items():
        expected = results.source_table(study, tried["split_fit"], size)
        assert np.allclose(sources["value"], expected["value"]) == is_published
    residuals = pd.read_csv(study.path / "results/residuals.csv").query("task == 'bump'")
    residual = results.spectrum_parts(study, tried["split_fit"])["residual"].values
    has_bump = labels["bump"].to_numpy() == "yes"
    unadjusted = residual[has_bump].mean(axis=0) - residual[~has_bump].mean(axis=0)
    np.testing.assert_allclose(residuals["effect"], unadjusted, atol=1e-4)
