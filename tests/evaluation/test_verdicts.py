import numpy as np
import pytest
from helpers import eeg, spectral_study, write_edf

from eegdr_lib import Study, get_model, results
from eegdr_lib.building.summary import summary_html
from eegdr_lib.data.cleaning import Cleaning
from eegdr_lib.evaluation import intraclass_correlation
from eegdr_lib.results.verdicts import verdict_of_interval
from eegdr_lib.study import fold_latents
from eegdr_lib.study.readouts import Readout
from eegdr_lib.study.settings import Settings


@pytest.mark.parametrize(
    "low, high, expected",
    [(0.01, 0.2, "better"), (-0.2, -0.01, "worse"), (-0.04, 0.04, "equivalent"),
     (-0.05, 0.07, "cannot tell"), (-0.2, 0.01, "cannot tell")],
)  # fmt: skip
def test_the_four_verdicts(low, high, expected):
    assert verdict_of_interval(low, high) == expected


def test_the_pair_is_fixed_and_the_first_page_gives_its_verdict(tmp_path):
    study = spectral_study(tmp_path, subjects=60, each=2)
    methods = ["bandpower_avg", "hopf_avg", "pca_avg", "wong_wang_avg"]
    for method in methods:
        study.extract(method)
    assert results.verdict_table(study, ["bandpower_avg", "pca_avg"]).empty
    assert set(results.verdict_table(study, methods)["method"]) == {"hopf_avg"}
    table = results.verdict_table(study, methods[2:])
    group = table.set_index("task").loc["group"]  # a model without a peak cannot see a slow alpha
    assert (group["verdict"], group["level"], group["subjects"]) == ("worse", "subject", 60)
    assert group["constant"] == 0.5 and group["age_sex"] < 0.8 < group["pca"]
    assert group["more_subjects"] > 100 and np.isnan(table.set_index("task")["age_sex"]["age"])
    results.publish(study, "scores", results.score_methods(study, methods, [Readout()]), "small")
    others = results.score_methods(study, [], [Readout()]).assign(value=0.123)
    results.publish(study, "scores", others, "medium")  # the same controls, with other values
    assert "0.123," not in (study.path / "results/scores.csv").read_text()
    results.publish(study, "verdicts", table, "small")
    page = summary_html(study)
    assert "<strong>worse</strong> than PCA" in page and page.count("<img") == 1


def test_age_alone_is_a_control_that_can_win(tmp_path):
    def older_are_ill(signal, per_epoch):
        per_epoch["age"] = per_epoch["age"] + 100 * (per_epoch["group"] == "ill")
        per_epoch["age"][:6] = np.nan

    table = results.score_methods(spectral_study(tmp_path, alter=older_are_ill), [], [Readout()])
    table = table.query("metric == 'balanced_accuracy' and level == 'recording'")
    values = table.set_index("method")["value"]
    assert values["age_sex"] > 0.9 and values["constant"] == 0.5


def test_pca_is_learned_again_for_each_draw_and_a_split_is_not_redrawn(study, tmp_path):
    stored = study.extract("pca_avg")["z"].values
    found = list(fold_latents.study_folds(study, "pca_avg", redrawn=True))
    np.testing.assert_allclose([fold.z for fold in found[:3]], stored, atol=1e-4)
    assert len({fold.held_out.tobytes() for fold in found}) > 50
    split = spectral_study(tmp_path / "split", split=True)
    split.extract("pca_avg")
    assert len(list(fold_latents.study_folds(split, "pca_avg", redrawn=True))) == 1


def test_reliability_is_also_given_over_what_a_spectrum_can_tell(study):
    theta = study.extract("wong_wang_avg")["z"].values[0]
    table = results.quality_table(study, ["wong_wang_avg"]).query("scaling == 'standardised'")
    rate = get_model("wong_wang").decay_rate(theta.astype(float))
    recordings = study.labels["recording"].to_numpy()
    expected = np.mean(
        [intraclass_correlation(rate[out], recordings[out]) for out in study.held_out]
    )
    assert table.query("metric == 'icc_identifiable'")["value"].item() == pytest.approx(expected)
    assert "geometry_identifiable" in set(table["metric"])


def test_age_and_sex_are_a_control_even_if_they_are_no_tasks(tmp_path):
    rows = ["file,group,age,sex"]
    for n in range(8):
        write_edf(tmp_path / f"data/r{n}.edf", eeg(30, n))
        age = 30 + 40 * (n % 2) + n if n else ""
        rows.append(f"r{n}.edf,{'ab'[n % 2]},{age},{'FM'[n // 4] if n != 3 else ''}")
    (tmp_path / "data/labels.csv").write_text("\n".join(rows))
    Settings(data=str(tmp_path / "data"), tasks=["group"]).save(tmp_path / "study")
    study = Study(tmp_path / "study")
    study.preprocess(Cleaning(ica=False, autoreject="off"))
    table = results.score_methods(study, [], [Readout()]).query("metric == 'roc_auc'")
    assert set(table["task"]) == {"group"}
    assert table.query("method == 'age_sex'")["value"].min() > 0.8
