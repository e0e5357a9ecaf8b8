"""Do intervals and tests keep their error rates?

    python benchmarks/error_rates.py simulated [--readout mlp] [--cases 200]
    python benchmarks/error_rates.py STUDY [--readout mlp] [--methods A,B] [--within]

A study's subjects get random labels; with --within, each subject's recordings do. Simulated cohorts
of 12 to 100 subjects get random labels, a planted effect, and two methods that are equally good.
"""

import argparse
from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

from eegdr_lib import Study
from eegdr_lib.core.engine import run_all
from eegdr_lib.data.tasks import Task, targets
from eegdr_lib.evaluation import scores
from eegdr_lib.evaluation.folds import fold_draws
from eegdr_lib.evaluation.geometry import standardise
from eegdr_lib.evaluation.linear import predict_linear
from eegdr_lib.evaluation.validation import (
    DRAWS,
    Fold,
    Lesson,
    cross_validate,
    held_out_predictions,
)

CLASSES = Task("label", ("a", "b"))
NUMBER = Task("number")
EPOCHS = 8  # of a simulated subject


def mlp(lesson: Lesson) -> np.ndarray:
    from eegdr_lib.evaluation.mlp import Search, predict_mlp

    return predict_mlp(lesson, Search(trials=1, passes=30, seed=0, device="cpu"))


def folds(labels: pd.DataFrame, z, draws: int, seed: int) -> Iterator[Fold]:
    """`z` is the latents, or a function that learns them without the held-out epochs."""
    for draw, masks in enumerate(fold_draws(labels, [CLASSES], 3, seed, draws)):
        for held_out in masks:
            yield Fold(draw, held_out, z(held_out) if callable(z) else z)


def scored(labels: pd.DataFrame, z, readout: str, seed: int, tasks=(CLASSES,)) -> pd.DataFrame:
    """The read-out "once" is the linear one on a single draw, as for a method that is dear."""
    each = folds(labels, z, DRAWS if readout == "linear" else 1, seed)
    table = cross_validate(each, labels, tasks, mlp if readout == "mlp" else None, 199, seed)
    table["excludes chance"] = (table["ci_low"] > table["chance"]) | (
        table["ci_high"] < table["chance"]
    )
    table["p < 0.05"] = table["p_value"] < 0.05
    return table[table["level"] != "subject"]


def cohort(n: int, effect: float, rng: np.random.Generator, size: int = 8) -> tuple:
    """Labels, and two methods' latents. People differ as much as their epochs do."""
    subject = np.arange(n).repeat(EPOCHS)
    ill, number = rng.permutation(np.arange(n) % 2), rng.normal(size=n)
    latents = rng.normal(size=(2, n, size))[:, subject] + rng.normal(size=(2, n * EPOCHS, size))
    latents[..., :2] += effect * np.c_[ill, number / 2][subject]
    labels = {"subject": subject, "recording": subject, "split": "", "number": number[subject]}
    return pd.DataFrame(labels | {"label": np.array(CLASSES.classes)[ill[subject]]}), *latents


def fresh_scores(labels: pd.DataFrame, z: np.ndarray, effect: float, readout: str, rng) -> dict:
    """Of the read-out that is trained on the whole cohort, in 2,000 new people."""
    new_labels, new, _ = cohort(2000, effect, rng, z.shape[1])
    found, people = {}, new_labels["subject"].to_numpy()
    for task in (CLASSES, NUMBER):
        data = standardise(z).astype("f4"), targets(labels, task)[0], labels["subject"].to_numpy()
        data = *data, standardise(new, z), len(task.classes)
        predicted = mlp(Lesson(*data)) if readout == "mlp" else predict_linear(*data)
        truth = targets(new_labels, task)[0]
        p = scores.Predictions(truth, predicted, truth, people, people, 0 * people)
        found |= {
            (level, m): v for level in scores.LEVELS for m, v in scores.metrics(p.at(level)).items()
        }
    return found


def rivals(labels: pd.DataFrame, z: np.ndarray, seed: int) -> dict[str, bool]:
    """Whether other rules would exclude chance, for balanced accuracy per recording."""
    p = held_out_predictions(folds(labels, z, DRAWS, seed), labels, CLASSES).at("recording")
    row = scores.score_table(p, ["epoch"]).set_index("metric").loc["balanced_accuracy"]
    gap, t = abs(row["value"] - 0.5), scores.critical_t(row["subjects"])
    hits = pd.Series(p.predicted.argmax(axis=1) == p.truth).groupby([p.fold, p.truth]).mean()
    by_fold = hits.groupby(level=0).mean()
    return {
        "the jackknife alone": gap
        > t * np.linalg.norm(row["influence"]) / scores.TRAINING_TOO**0.5,
        "Nadeau and Bengio": gap
        > scores.critical_t(len(by_fold)) * by_fold.std() * (1 / len(by_fold) + 1 / 2) ** 0.5,
    }


def simulated_case(readout: str, effect: float, size: int, case: tuple[int, int]) -> pd.DataFrame:
    n, seed = case
    rng = np.random.default_rng(case)
    labels, z, _ = cohort(n, 0, rng, size)
    table = scored(labels, z, readout, seed, (CLASSES, NUMBER))
    if readout == "linear":
        table = table.assign(**rivals(labels, z, seed))
    labels, z, twin = cohort(n, effect, rng, size)
    one, other = (scored(labels, own, readout, seed, (CLASSES, NUMBER)) for own in (z, twin))
    truth = [
        *map(fresh_scores(labels, z, effect, readout, rng).get, zip(one["level"], one["metric"]))
    ]
    table["covers"] = (one["ci_low"] <= truth) & (truth <= one["ci_high"])
    tests = [scores.paired_test(a, b) for (_, a), (_, b) in zip(one.iterrows(), other.iterrows())]
    return table.assign(**{"equals differ": [own["p_value"] < 0.05 for own in tests], "n": n})


def study_case(study: Study, readout: str, within: bool, case: tuple[str, int]) -> pd.DataFrame:
    from eegdr_lib.study.fold_latents import latents_without

    method, seed = case
    rng, labels = np.random.default_rng(seed), study.labels.assign(split="")
    units = labels.drop_duplicates("recording" if within else "subject")
    drawn = pd.Series(rng.random(len(units)), units.index)
    side = drawn.groupby(units["subject"] if within else units["split"]).rank(pct=True) > 0.5
    labels["label"] = np.where(
        side.reindex(labels.index)
        .groupby(labels["recording" if within else "subject"])
        .transform("first"),
        "a",
        "b",
    )
    return scored(labels, latents_without(study, method), readout, seed).assign(method=method)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study")
    parser.add_argument("--readout", choices=["linear", "once", "mlp"], default="linear")
    parser.add_argument("--cases", type=int, default=200)
    parser.add_argument("--methods", default="bandpower_avg")
    parser.add_argument("--within", action="store_true")
    parser.add_argument("--subjects", default="12,20,40,100", help="of the simulated cohorts")
    parser.add_argument("--effect", type=float, default=1.5, help="in deviations between people")
    parser.add_argument("--size", type=int, default=8, help="of the simulated latents")
    options = parser.parse_args()
    if options.study == "simulated":
        by, kinds = "n", [int(n) for n in options.subjects.split(",")]
        work = partial(simulated_case, options.readout, options.effect, options.size)
    else:
        by, kinds = "method", options.methods.split(",")
        work = partial(study_case, Study(options.study), options.readout, options.within)
    cases = [(kind, seed) for kind in kinds for seed in range(options.cases)]
    table = pd.concat(run_all(work, cases, "cases")).rename(columns={"value": "null mean"})
    shown = ["null mean", *table.select_dtypes(bool)]
    print(table.groupby(["metric", "level", by])[shown].mean().round(3).to_string())


if __name__ == "__main__":
    main()
