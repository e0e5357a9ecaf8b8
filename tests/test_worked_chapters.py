"""The chapters that work a case through in the open, and the things that they suggest to try."""

import html
import re
from itertools import combinations

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import eeg, spectral_study, write_edf
from matplotlib.text import Text
from things_to_try import as_options, suggestions
from without_kernel import run_here

from eegdr_lib import InputError, Study, page, plots, results
from eegdr_lib.building import notebooks
from eegdr_lib.building.left_out import lacking_traits
from eegdr_lib.methods.registry import BENCHMARK
from eegdr_lib.plots.style import use_style
from eegdr_lib.store.datasets import load_dataset
from eegdr_lib.study.settings import Settings

AGREES, DIFFERS = "the library gets the same", "but the library gets"


def as_text(markup):
    return " ".join(html.unescape(re.sub(r"</?(strong|code)>", "", markup)).split())


def run_preprocessing(folder, *options, lacking=()):
    """By the command, with all its suggestions. Returns what its page says."""
    chapter = "preprocessing"
    run_here("run", "--out", folder, "--chapters", chapter, *as_options(chapter, lacking), *options)
    cells = notebooks.read(notebooks.path_of(folder, chapter)).cells
    return as_text("".join(output.text for cell in cells for output in cell.get("outputs", [])))


def small_study(folder, methods, **options):
    spectral_study(folder, **{"subjects": 12, "each": 2} | options)
    Settings(methods=methods).save(folder)
    study = Study(folder)
    study.extract_all({name: {} for name in methods})
    return study


def table_of(study, name):
    return pd.read_csv(study.path / f"results/{name}.csv")


@pytest.fixture
def shown(monkeypatch):
    """What `page` shows, as text."""
    texts = []
    monkeypatch.setattr("eegdr_lib.page.display.display", lambda h: texts.append(as_text(h.data)))
    with plt.rc_context():
        yield texts
    plt.close("all")


def run_cells(study, chapter, last=None, edits=(), **parameters):
    """A chapter's code up to the cell that holds `last`, after edits (old, new)."""
    scope = {}
    for cell in notebooks.original(chapter, lacking_traits(study)).cells:
        if cell.cell_type == "code":
            source = cell.source
            for old, new in edits:
                source = source.replace(old, new)
            exec(source, scope)
            if notebooks.tagged(cell, "parameters"):
                scope.update(parameters, study=study.path)
            if last and last in source:
                break
    return scope


def run_suggested(study, chapter, **parameters):
    return run_cells(study, chapter, **suggestions(chapter), **parameters)


def test_the_suggestions_reach_the_results_of_the_averaged_spectrum(tmp_path, shown):
    study = small_study(tmp_path, ["pca_avg"], split=True)
    run_suggested(study, "results_small", readout_passes=2)
    assert AGREES in " ".join(shown) and "best of 3 trials" in " ".join(shown)
    assert list(tmp_path.glob("cache/searches/*.json"))
    r2 = study.latents("pca_avg")["r2"].values
    training_r2 = r2[~study.held_out].mean()
    quality = table_of(study, "quality").query("method == 'pca_avg' and metric == 'fit_r2'")
    np.testing.assert_allclose(quality["value"], training_r2, rtol=1e-5)
    assert training_r2 != pytest.approx(r2[study.held_out].mean(), rel=1e-4)


def test_the_suggestions_reach_the_results_of_every_channel(tmp_path, shown):
    study = small_study(tmp_path, ["pca_pc"], split=True)
    run_suggested(study, "results_medium")
    assert AGREES in " ".join(shown)
    assert plt.gcf().axes[0].images[0].get_array().shape == (32, 32)  # the map of dependence
    published = table_of(study, "scores").query("method == 'pca_pc' and readout == 'mlp'")["value"]
    for passes in (suggestions("results_medium")["readout_passes"], 30):
        readouts = results.choose_readouts(study, "mlp", 1, passes, "auto")
        values = results.score_methods(study, ["pca_pc"], readouts).query("method == 'pca_pc'")
        assert np.allclose(values["value"], published) == (passes != 30)


def test_the_two_results_chapters_share_no_paragraph():
    def paragraphs(chapter):
        cells = notebooks.original(chapter).cells
        text = "\n\n".join(cell.source for cell in cells if cell.cell_type == "markdown")
        return {part for part in text.split("\n\n") if not part.startswith("#")}

    assert not paragraphs("results_small") & paragraphs("results_medium")


def test_the_worked_fold_is_the_librarys_for_unequal_classes_and_numbers(tmp_path, shown):
    def three_unequal_classes(signal, per_epoch):
        classes = np.array(["a", "a", "a", "b", "b", "c", ""], object)
        per_epoch["group"] = classes[np.arange(len(signal)) // 2 % 7]
        per_epoch["age"][:4] = np.nan

    study = small_study(tmp_path, ["pca_avg"], subjects=28, alter=three_unequal_classes)
    age_instead = "results.example_fold(study)", "study.tasks['age'], len(study.held_out) - 1"
    edits = [[], [age_instead], [age_instead, ("fit(X_train, y[train])", "fit(X_test, y[test])")]]
    no_screening = "page.show_confounds(results.screen_confounds(study))", ""  # it scores all folds
    for edit, expected in zip(edits, [AGREES, AGREES, DIFFERS]):
        run_cells(study, "results_small", "show_fold_score", [*edit, no_screening])
        assert expected in shown[-1]
    with pytest.raises(InputError, match="Fold 7 lacks epochs"):
        results.fold_score(study, "pca_avg", study.tasks["age"], 7)


def test_a_cohort_without_labels_has_no_worked_fold_and_still_gets_its_page(tmp_path, shown):
    psd = np.random.default_rng(0).lognormal(size=(6, 40)) / np.arange(1, 41) ** 2
    study = Study.from_spectra(tmp_path, psd, np.arange(1, 41), {"subject": list("abcdef")})
    study.extract("bandpower_avg")
    scope = run_cells(study, "results_small", readouts="linear", all_figures="true")
    assert "score" not in scope and "nothing is predicted" in shown[-1]
    assert "all_figures changed nothing here" in shown[-2]


def test_the_suggestions_reach_robustness_and_its_worked_shift_can_fail(tmp_path, shown):
    study = small_study(tmp_path, ["pca_avg"], subjects=8)
    run_suggested(study, "robustness")
    assert sum(AGREES in text for text in shown) == 1
    table = table_of(study, "robustness").query("disturbance != 'none'")
    strengths = table.groupby("disturbance")["strength"].unique().map(list).to_dict()
    assert strengths == suggestions("robustness")["disturbances"]
    stored = [load_dataset(file) for file in tmp_path.glob("cache/disturbed/*.npz")]
    assert {len(piece["psd"]) for piece in stored if "psd" in piece} == {
        8
    }  # one for each recording

    run_cells(study, "robustness", "show_against_library", [("butter(4,", "butter(2,")])
    assert DIFFERS in shown[-1]


def test_robustness_names_the_worst_disturbance_and_the_steadier_method(study, shown):
    cases = [("none", 0), ("noise", 2), ("noise", 8), ("gain", 4)]
    table = pd.DataFrame(2 * cases, columns=["disturbance", "strength"]).assign(
        method=4 * ["pca_avg"] + 4 * ["hopf_avg"],
        task="group",
        shift=[0, 0.1, 0.9, 0, 0, 0.2, 0.4, 0],
        score=[0.9, 0.6, 0.7, 0.9, 0.8, 0.8, 0.85, 0.8],
        score_drop=[0, 0.3, 0.2, 0, 0, 0, -0.05, 0],
    )
    page.show_losses(study, table)
    page.show_steadiest(table)
    assert "0.90 → 0.60, noise 2 µV" in shown[0] and "0.80, no loss" in shown[0]
    assert "less than PCA's under noise 8 µV (0.40 against 0.90)" in shown[1]
    assert "as far as PCA's under gain ×4" in shown[1]


def test_the_suggestions_reach_the_baselines(tmp_path, shown):
    spectral_study(tmp_path, subjects=8, each=2, split=True)
    Settings(methods=["pca_avg", "psd_ae_avg"]).save(tmp_path)
    study = Study(tmp_path)
    run_suggested(study, "baselines")
    pca, network = study.latents("pca_avg"), study.latents("psd_ae_avg")
    assert pca.sizes["feature"] == network.sizes["feature"] == 3
    assert network.sizes["training_pass"] == 2
    stored_r2 = pca["r2"].values[0, study.held_out[0]].mean()
    assert any(f"R² is {stored_r2:.3f}, and {AGREES}" in text for text in shown)

    run_cells(study, "baselines", "show_against", [("StandardScaler(), ", "")], latent_size=3)
    assert DIFFERS in shown[-1]
    with pytest.raises(InputError, match="size must be a number"):
        run_cells(study, "baselines", "show_against", latent_size=0)


def test_the_suggestions_reach_identifiability(tmp_path, shown, monkeypatch):
    spectral_study(tmp_path, subjects=4, each=2)
    Settings(methods=["ctm_map_avg"]).save(tmp_path)
    drawn = {}
    for name in ("recovered_parameters", "temperature_criteria"):
        draw = getattr(plots, name)

        def noted(*arguments, name=name, draw=draw):
            drawn[name] = arguments[0], draw(*arguments)

        monkeypatch.setattr(plots, name, noted)
    run_suggested(Study(tmp_path), "identifiability")
    assert sum(AGREES in text for text in shown) == 1
    recovered, figure = drawn["recovered_parameters"]
    assert "C1" in figure.axes[0].get_title() and "evidence for Jansen-Rit" in " ".join(shown)
    assert (recovered["ctm"]["parameter"] == "t0").sum() == 50
    assert list(drawn["temperature_criteria"][0].index) == [0.001, 0.1]
    models = table_of(Study(tmp_path), "identifiability")["model"].unique()
    assert list(models) == ["ctm", "jansen_rit", "wong_wang", "hopf", "ctm_map"]


@pytest.fixture
def recordings(tmp_path):
    for seed in range(2):
        write_edf(tmp_path / f"data/s{seed}.edf", eeg(seed=seed))
    return tmp_path / "data"


def test_preprocessing_takes_its_suggestions_and_refuses_an_edit_of_the_example(
    recordings, tmp_path, shown
):
    folder = tmp_path / "study"
    run_preprocessing(folder, "--data", recordings, "-p", "compared_recordings", 0)
    study = Study(folder)
    assert any("gives the same spectra" in text for text in shown)
    assert not study.cleaning().ica and (study.freqs[0], study.freqs[-1]) == (3, 25)
    assert list(study.recordings["epochs_kept"]) == [2, 2]

    def run(*edits):
        run_cells(study, "preprocessing", "show_checked", edits, **suggestions("preprocessing"))

    for edit in [("l_freq=1.0", "l_freq=4.0"), ("ranks <= cleaning.max_epochs", "ranks <= 3")]:
        with pytest.raises(InputError, match="reaches no result.*own_steps"):
            run(edit)

    before = study.epochs["psd"].values
    run(("own_steps = []", "own_steps = [lambda raw: raw.apply_function(lambda x: x / 2)]"))
    np.testing.assert_allclose(Study(folder).epochs["psd"].values, before / 4, rtol=1e-3)
    assert "gives the same spectra" in shown[-1]
    jitter = "raw.apply_function(lambda x: x * np.random.default_rng().uniform(0.5, 1))"
    run(("own_steps = []", f"own_steps = [lambda raw: {jitter}]"))
    assert "cannot be checked" in shown[-1]


def test_the_suggestions_for_spectra_reach_them(tmp_path):
    freqs = np.arange(1, 41)
    table = pd.DataFrame(np.random.default_rng(0).lognormal(size=(8, 40)) / freqs, columns=freqs)
    table.insert(0, "subject", list("abcdefgh"))
    table.insert(1, "age", [20, 31, 42, 53, 64, 75, 86, 999])
    table.to_csv(tmp_path / "spectra.csv", index=False)
    data = "--data", tmp_path / "spectra.csv"
    text = run_preprocessing(tmp_path / "study", *data, lacking=["signals"])
    assert "3 to 25 Hz: 23 bins" in text and "20 to 86" in text
    assert Study(tmp_path / "study").labels["age"].isna().sum() == 1


def misplaced_labels(figure):
    """The texts that are cut off by the figure's edge, or lie on another."""
    figure.draw_without_rendering()
    unseen = set()
    for axis in (side for panel in figure.axes for side in (panel.xaxis, panel.yaxis)):
        low, high = sorted(axis.get_view_interval())
        ticks = [*axis.majorTicks, *axis.minorTicks]
        in_use = ticks[: len(axis.get_majorticklocs())] if axis.get_visible() else []
        for tick in ticks:
            if tick not in in_use or not low <= tick.get_loc() <= high:
                unseen |= {tick.label1, tick.label2}
    texts = [t for t in figure.findobj(Text) if t.get_visible() and t.get_text().strip()]
    boxes = [(t.get_text(), t.get_window_extent()) for t in texts if t not in unseen]
    page_box = figure.bbox.padded(1)
    cut = [text for text, box in boxes if page_box.count_contains(box.corners()) < 4]
    pairs = combinations(boxes, 2)
    return cut + [(a, b) for (a, one), (b, other) in pairs if one.padded(-1).overlaps(other)]


@pytest.mark.parametrize(("n_methods", "n_tasks"), [(15, 5), (1, 1)])
def test_no_label_of_the_scores_is_cut_or_overlaps(shown, n_methods, n_tasks):
    use_style()
    methods = [name for name, entry in BENCHMARK.items() if entry.group == "medium"][:n_methods]
    tasks = [f"a long name of diagnosis {number}" for number in range(n_tasks)]
    levels = {"method": [*methods, "constant"], "task": tasks, "readout": ["linear", "mlp"]}
    scores = pd.MultiIndex.from_product(levels.values(), names=levels).to_frame(index=False)
    scores = scores.assign(level="epoch", metric="balanced_accuracy", chance=0.5)
    scores = scores.assign(value=0.7, ci_low=0.45, ci_high=0.85)
    figure = plots.leaderboard(scores, methods, "epoch")
    assert misplaced_labels(figure) == []
    rows = [label.get_text() for label in figure.axes[0].get_yticklabels()]
    assert rows[0] == "corticothalamic, CMA-ES" and rows[-1] == "constant guess"
