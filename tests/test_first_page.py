"""The first page says who was studied, what differs, the verdict and the doubts, each once."""

import html
import re

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import spectral_study

from eegdr_lib import Study, plots, results
from eegdr_lib.building.summary import summary_html
from eegdr_lib.page import first_page, verdict_wording
from eegdr_lib.page.finding_wording import difference_sentence, findings_report
from eegdr_lib.results.verdicts import ROLES


def words(markup):
    return " ".join(html.unescape(re.sub("</?(p|li|h2|td|div)[^>]*>", " ", markup)).split())


def text_of(markup):
    return re.sub("<[^>]+>", "", words(markup))


def effect(**changes):
    row = {
        "task": "group", "contrast": "ill - well", "quantity": "t0", "kind": "brain",
        "effect": 0.0143, "ci_low": 0.008, "ci_high": 0.0206, "p_value": 1e-4, "p_corrected": 0.003,
        "interpret": "yes", "standardised": 0.9, "shrinks": False, "people": 18,
        "covariates": "age",
    }  # fmt: skip
    return pd.Series(row | changes)


def verdict(task, **changes):
    row = {
        "task": task, "verdict": "cannot tell", "method": "ctm_npe_avg", "baseline": "pca_avg",
        "latent_size": 8, "level": "subject", "metric": "balanced_accuracy", "difference": 0.1,
        "ci_low": -0.1, "ci_high": 0.3, "subjects": 18, "more_subjects": 500, "above_chance": True,
        "confounds": "", "model": 0.8, "pca": 0.7, "age_sex": 0.5, "constant": 0.5,
    } | changes  # fmt: skip
    for role in ROLES:
        row |= {f"{role}_low": row[role] - 0.1, f"{role}_high": row[role] + 0.1}
    return row


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        (
            {},
            "The delay between cortex and thalamus is 14 ms longer in ill (against well; 95% "
            "interval 8 to 21).",
        ),
        (
            {"task": "dementia", "contrast": "yes - no", "quantity": "alpha"}
            | {"effect": -13.9, "ci_low": -21, "ci_high": -6.9},
            "14 per second lower in dementia (against no dementia; 95% interval 6.9 to 21)",
        ),
        (
            {"task": "age", "contrast": "per unit of age", "effect": -2e-4, "ci_low": -3e-4}
            | {"ci_high": -1e-4},
            "0.2 ms shorter for each unit of age (95% interval 0.1 to 0.3)",
        ),
        # The gain is negative, so a rise is less inhibition.
        ({"quantity": "G_ei", "effect": 3.0}, "cortical inhibition is weaker by 3 in ill"),
        ({"contrast": "*a* - <b>"}, "longer in *a* (against <b>;"),
    ],
)
def test_a_difference_is_told_in_words_and_units(changes, expected):
    markup = difference_sentence(effect(**changes))
    assert expected in html.unescape(re.sub("<[^>]+>", "", markup))


def test_equal_verdicts_are_said_once_and_equal_tasks_share_a_row():
    verdicts = pd.DataFrame(
        [
            verdict("group"),
            verdict("ill"),
            verdict("mmse", metric="r2", model=0.3, difference=-0.4, verdict="worse"),
            verdict("sex", model=0.5, pca=0.5, difference=0, above_chance=False, more_subjects=90),
        ]
    )
    said = text_of(verdict_wording.verdict_sentences(verdicts))
    assert said.count("cannot tell") == 1 and "For group, ill and sex, this cohort" in said
    assert "For mmse, the brain model is worse" in said and "constant guess for sex." in said
    assert "90 to 500 more than the 18" in text_of(verdict_wording.sample_size_sentence(verdicts))

    per_channel = pd.DataFrame([verdict("group", model=0.99)])
    figure = plots.model_against_pca(pd.concat([verdicts, per_channel], ignore_index=True))
    scores, differences = figure.axes
    assert [tick.get_text() for tick in scores.get_yticklabels()] == [
        "group, ill",
        "mmse (R²)",
        "sex",
    ]
    assert list(scores.lines[0].get_xdata()) == [0.8, 0.3, 0.5]
    assert list(differences.lines[-1].get_xdata()) == [0.1, -0.4, 0]
    plt.close(figure)


def test_many_tasks_are_cut_short_on_the_screen_and_whole_below_it():
    rows = [effect(task=f"task{n}", effect=0.01 + n / 1000) for n in range(8)]
    rows.append(effect(task="twin", contrast="no - yes", effect=-0.01))
    rows.append(effect(task="quiet", effect=0.001, p_corrected=0.9))
    effects = pd.DataFrame(rows)
    sentences = [text_of(item) for item in first_page.clearest_findings(effects, "task5")]
    assert len(sentences) == 5 and "15 ms longer" in sentences[0]
    assert "task2, task3, task4, task6 and task7" in sentences[3] and "for quiet" in sentences[4]
    report = text_of(findings_report(effects))
    assert report.count("ms longer") == 8 and "task0 (and twin, with the same results)" in report


def test_people_are_counted_once_and_only_what_is_known_is_named(study):
    ages = study.labels.groupby("subject")["age"].first()
    said = text_of(first_page.who_was_studied(study))
    assert f"18 simulated people, aged {ages.min():.0f} to {ages.max():.0f}" in said
    assert f"ill (9, median age {np.median(ages[1::2]):.0f})" in said
    assert first_page.control_title(study) == "age alone"


def test_people_in_both_classes_are_not_counted_as_two_groups(tmp_path):
    def both(signal, per_epoch):
        per_epoch["group"] = np.array(["ill", "well"] * 6, object)

    study = spectral_study(tmp_path, subjects=6, each=2, alter=both)
    assert "ill and well, each in the same 6 people" in text_of(first_page.who_was_studied(study))


def test_the_doubts_are_on_the_screen_and_the_numbers_below_it(study):
    assert "There are no scores" in summary_html(study)
    row = {"method": "pca_avg", "task": "group", "readout": "linear", "level": "recording"}
    row |= {"metric": "balanced_accuracy", "value": 0.7, "ci_low": 0.6, "ci_high": 0.8}
    results.publish(study, "scores", pd.DataFrame([row | {"chance": 0.5, "p_value": 0}]), "small")
    assert "A verdict needs a brain model and PCA" in summary_html(study)

    flagged = verdict("group", confounds="high_frequency_power", age_sex=0.79)
    results.publish(study, "verdicts", pd.DataFrame([flagged]), "small")
    muscle = effect(quantity="muscle", kind="measurement")
    results.publish(study, "groups", pd.DataFrame([effect(), muscle]))
    parts = ["brain", "measurement", "residual", "pca"]
    parts += ["brain+measurement", "brain+residual", "brain+measurement+residual"]
    sources = {"task": "group", "part": parts, "metric": "roc_auc", "value": 0.5, "chance": 0.5}
    sources |= {"p_value": 0.5, "difference": 0, "difference_low": -0.1, "difference_high": 0.1}
    results.publish(study, "sources", pd.DataFrame(sources | {"estimator": "ctm_npe_avg"}))

    screen, _, below = summary_html(study).partition("<details>")
    for expected in [
        "14 ms longer in ill",
        "corticothalamic, best fit (ctm_map_avg)",
        "cannot tell",
        "Simulated data.",
        "from the power above 35 Hz alone",
        "no score to trace",
        "no better than age alone",
        "500 more than the 18 tested",
        "The measurement differs: muscle, ill against well",
    ]:
        assert text_of(screen).count(expected) == 1, expected
    assert "0.80 (0.70 to 0.90)" in text_of(below) and "age and sex" not in text_of(screen + below)


def test_a_study_without_a_task_has_a_first_page(tmp_path):
    freqs = np.arange(2, 30.0)
    labels = pd.DataFrame({"subject": list("abcd")})
    psd = np.random.default_rng(0).lognormal(size=(4, len(freqs))) / freqs
    said = text_of(summary_html(Study.from_spectra(tmp_path / "study", psd, freqs, labels)))
    assert "4 people." in said and "no label of this cohort is a task" in said
