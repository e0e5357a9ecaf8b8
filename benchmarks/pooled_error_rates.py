"""How often a comparison of studies errs: python benchmarks/pooled_error_rates.py [PART...]

All data are simulated. The parts are:

- intervals: the candidates for a pooled interval, on normal estimates with known errors;
- verdicts: `replication` on normal quantities, in groups of unequal size;
- amplifiers: `replication` on fitted spectra, with a planted delay or filter;
- posterior: the same, with the posterior mean in place of the best fit;
- transfer: the intervals of transfer.csv;
- differences: the intervals of pooled.csv, for two methods that are equally good.
"""

import sys
from itertools import product

import numpy as np
import pandas as pd
import scipy.stats

from eegdr_lib import FREQS, fit_measured, get_model
from eegdr_lib.core.spectra import welch_noise
from eegdr_lib.data.tasks import Task
from eegdr_lib.evaluation.effects import group_effects
from eegdr_lib.evaluation.plain_features import plain_features
from eegdr_lib.evaluation.pooling import pool_estimates
from eegdr_lib.evaluation.replicating import pool_effects
from eegdr_lib.evaluation.transferring import Folding, score_elsewhere, score_within
from eegdr_lib.models.measurement import TERMS, filters, muscle_shape
from eegdr_lib.results.pooled import score_differences
from eegdr_lib.results.site_latents import SiteLatents
from eegdr_lib.study.sites import Site

GROUP = Task("group", ("control", "patient"))
SIZES = [(36, 29), (76, 12), (10, 20)]  # the patients and controls of each site
IN_BAND = (FREQS >= 2) & (FREQS <= 30)
BAND = FREQS[IN_BAND]
MODEL = get_model("ctm")
TYPICAL = np.array([5.4, -7, 5.6, -2.8, -0.6, 60, 250, 0.09])
DELAY_SD = 0.008  # s, between people
AMPLIFIERS = [filters(BAND, 70, 2, 0.3), 4 * filters(BAND, 30, 2, 1.5)]
# What the patients' recordings may pass through as well. The model has no term for the last.
FILTERS = {
    "low-pass": filters(BAND, 24, 3, 0.0),
    "high-pass": filters(BAND, 1e3, 2, 2.5),
    "gentle high-pass": BAND**2 / (BAND**2 + 2.0**2),
}


def excludes(low, high, truth=0.0):
    return np.mean((np.asarray(low) > truth) | (np.asarray(high) < truth))


def candidates(pooled, truth=0.0):
    """How often each kind of interval excludes `truth`."""
    half_width = scipy.stats.t.isf(0.025, pooled.weights.shape[-1] - 1) * pooled.error_by_scatter
    return {
        "usual": excludes(*pooled.interval(np.inf), truth),
        "Hartung-Knapp": excludes(
            pooled.estimate - half_width, pooled.estimate + half_width, truth
        ),
        "modified": excludes(*pooled.interval(0), truth),
        "replication.csv": excludes(*pooled.interval(), truth),
        "pooled.csv": excludes(*pooled.cautious_interval(), truth),
    }


def interval_errors(rng, n_studies, heterogeneity, cases):
    """Errors differ up to fourfold. `heterogeneity` is the true values' SD, in typical errors."""
    errors = 2 ** rng.uniform(-1, 1, (cases, n_studies))
    return candidates(pool_estimates(rng.normal(0, np.hypot(errors, heterogeneity)), errors))


def intervals(rng):
    cases = product([2, 3, 5, 10], [0, 1, 2, 5])
    rows = {case: interval_errors(rng, *case, cases=20_000) for case in cases}
    print(pd.DataFrame(rows).T.rename_axis(["studies", "heterogeneity"]).round(3).to_string())
    errors = np.tile([0.25, 0.31], (20_000, 1))  # of a standardised effect, in the first two sites
    power = candidates(pool_estimates(rng.normal([0.7, 1.0], errors), errors))
    print("How often each finds effects of 0.7 and 1.0 SD:", pd.Series(power).round(2).to_dict())


def site_labels(patients, controls):
    group = ["patient"] * patients + ["control"] * controls
    return pd.DataFrame({"subject": range(len(group)), "group": group})


def pooled_rows(tables, kinds):
    effects = [
        group_effects(table, GROUP, kinds).assign(study=str(number))
        for number, table in enumerate(tables)
    ]
    return pool_effects(pd.concat(effects, ignore_index=True)).query("study == 'pooled'")


def normal_sites(rng, planted, n_null, sizes=SIZES[:2]):
    """`planted` has each quantity's effect at each site. Half of the others are skewed."""
    effects = planted | {f"null {number}": [0] * len(sizes) for number in range(n_null)}
    tables = []
    for site, size in enumerate(sizes):
        labels = site_labels(*size)
        noise = rng.normal(size=(len(labels), len(effects)))
        skewed = slice(len(planted) + n_null // 2, None)
        noise[:, skewed] = np.exp(noise[:, skewed] / 2)
        shifts = np.outer(labels["group"] == "patient", [each[site] for each in effects.values()])
        tables.append(labels.join(pd.DataFrame(noise + shifts + site, columns=list(effects))))
    return pooled_rows(tables, dict.fromkeys(effects, "brain"))


def verdicts(rng):
    sizes = [(0.7, 0.7), (0.7, 1.0), (1.0, 1.0), (1.0, 0.0), (1.0, -1.0)]
    planted = {f"{first} and {second}": (first, second) for first, second in sizes}
    rows = pd.concat([normal_sites(rng, planted, 15) for _ in range(100)])
    quantity = rows["quantity"].str.replace(r"null \d+", "no effect", regex=True)
    print(pd.crosstab(quantity.to_numpy(), rows["verdict"].to_numpy(), normalize="index").round(3))
    three = pd.concat([normal_sites(rng, {}, 20, SIZES) for _ in range(25)])
    for name, null in {"two sites": rows[quantity == "no effect"], "three sites": three}.items():
        wrong, significant = excludes(null["ci_low"], null["ci_high"]), null["p_value"] < 0.05
        print(f"No effect, {name}: {wrong:.1%} of {len(null)} intervals exclude it,", end=" ")
        print(f"and {significant.mean():.1%} of p-values are below 0.05")


def simulated_spectra(rng, people, site, delay=0.0, extra_filter=1.0):
    """(people, freq) on BAND, through the site's amplifier."""
    theta = TYPICAL * rng.normal(1, 0.08, (people, 30, len(TYPICAL)))
    theta[..., -1] = rng.normal(TYPICAL[-1] + delay, DELAY_SD, (people, 1))
    is_stable = MODEL.surely_stable(theta.reshape(-1, len(TYPICAL))).reshape(people, -1)
    power = MODEL.spectrum(theta[np.arange(people), is_stable.argmax(axis=1)], BAND)
    power /= np.exp(np.log(power).mean(axis=1, keepdims=True))
    power += rng.lognormal(-3, 0.5, (people, 1)) * muscle_shape(BAND) + 0.003
    return power * AMPLIFIERS[site] * extra_filter * welch_noise(people, 30, rng)[:, IN_BAND]


def fitted(psd, estimator):
    fit = fit_measured("ctm", psd, BAND, estimator)
    table = fit["theta"].to_pandas().join(fit["combination"].to_pandas())
    table = table.join(plain_features(psd, BAND)).join(fit["measurement"].to_pandas())
    table[list(TERMS[:3])] = 10 * np.log10(table[list(TERMS[:3])])
    return table


def amplifiers(rng, people=200, cases=20, estimators=("map",)):
    """Fits are dear, so each case draws its people from a stock of fitted ones."""
    changes = {"nothing": {}, "delay": {"delay": DELAY_SD}}
    changes |= {name: {"extra_filter": curve} for name, curve in FILTERS.items()}
    groups = {"controls": {}} | changes
    spectra = {
        (name, site): simulated_spectra(rng, people, site, **change)
        for name, change in groups.items()
        for site in (0, 1)
    }
    for estimator in estimators:
        stock = {key: fitted(psd, estimator) for key, psd in spectra.items()}
        kinds = {name: "measurement" if name in TERMS else "brain" for name in stock["delay", 0]}
        for name in changes:
            outcomes = []
            for _ in range(cases):
                tables = []
                for site, (patients, controls) in enumerate(SIZES[:2]):
                    drawn = [
                        stock[name, site].sample(patients, random_state=rng),
                        stock["controls", site].sample(controls, random_state=rng),
                    ]
                    labels = site_labels(patients, controls)
                    tables.append(labels.join(pd.concat(drawn, ignore_index=True)))
                rows = pooled_rows(tables, kinds).query("kind == 'brain'")
                outcomes.append(list(rows["quantity"][rows["verdict"] == "replicates"]))
            counts = pd.Series(sum(outcomes, []), dtype=str).value_counts().to_dict()
            print(f"{estimator}, {name}: {sum(map(bool, outcomes))} of {cases} replicate {counts}")


def transfer_errors(rng, patients, controls, auc, cases):
    """A read-out's scores are normal in each class, and its threshold is off by half an SD."""
    distance = np.sqrt(2) * scipy.stats.norm.ppf(auc)
    threshold = distance / 2 + 0.5
    accuracy = scipy.stats.norm.cdf([threshold, distance - threshold]).mean()
    y = np.repeat([1, 0], [patients, controls])
    tables = []
    for _ in range(cases):
        log_odds = rng.normal(distance * y) - threshold
        tables.append(score_elsewhere(np.c_[-log_odds, log_odds], y, np.arange(len(y)), 0.5))
    rows = pd.concat(tables).set_index("metric")
    return {
        metric: excludes(rows.loc[metric, "ci_low"], rows.loc[metric, "ci_high"], truth)
        for metric, truth in {"roc_auc": auc, "balanced_accuracy": accuracy}.items()
    }


def transfer(rng):
    cases = product(SIZES, [0.5, 0.85, 0.97, 0.995])
    rows = {(*size, auc): transfer_errors(rng, *size, auc, 400) for size, auc in cases}
    print(pd.DataFrame(rows).T.rename_axis(["patients", "controls", "true AUC"]).round(3))
    y = np.repeat([1, 0], SIZES[1])
    everyone, tables = np.ones(len(y), bool), []
    for seed in range(80):
        encode = SiteLatents(rng.normal(size=(len(y), 8)), np.arange(len(y))).encoder()
        folding = Folding(folds=3, draws=10, permutations=199, seed=seed)
        tables.append(score_within(encode, y, np.arange(len(y)), everyone, 2, folding))
    for metric, rows in pd.concat(tables).query("metric != 'accuracy'").groupby("metric"):
        wrong = excludes(rows["ci_low"], rows["ci_high"], 0.5)
        print(f"No effect within 76 against 12, {metric}: {wrong:.1%} of {len(rows)} exclude it")


def equal_methods(rng, sizes, distance):
    """pooled.csv for two methods with the same signal and their own noise, and two like tasks."""
    labels = pd.concat([site_labels(*size) for size in sizes], ignore_index=True)
    labels = labels.assign(subject=labels.index, twin=labels["group"])
    numbers = np.repeat(range(len(sizes)), np.sum(sizes, axis=1))
    tasks = {name: Task(name, GROUP.classes) for name in ("group", "twin")}
    sites = {
        str(site): Site(str(site), np.flatnonzero(numbers == site), tasks, (), {})
        for site in range(len(sizes))
    }
    signal = np.outer(labels["group"] == "patient", distance * np.eye(8)[0])
    latents = {
        name: SiteLatents(signal + rng.normal(size=signal.shape), labels.index.to_numpy())
        for name in ("model", "pca")
    }
    folding = Folding(folds=3, draws=2, permutations=0, seed=int(rng.integers(2**31)))
    return score_differences(
        labels, sites, list(tasks), latents, "pca", "balanced_accuracy", folding
    )


def differences(rng, cases=50):
    for n_sites, distance in [(2, 0.0), (2, 3.0), (3, 1.2)]:
        table = pd.concat([equal_methods(rng, SIZES[:n_sites], distance) for _ in range(cases)])
        table = table[table["task"] == "all tasks"]
        for (setting, is_pooled), rows in table.groupby(["setting", table["study"] == "pooled"]):
            wrong = excludes(rows["ci_low"], rows["ci_high"])
            kind = "pooled" if is_pooled else "single"
            print(f"{n_sites} sites, {distance} SD, {setting}, {kind}: {wrong:.1%} of {len(rows)}")


def posterior(rng):
    amplifiers(rng, estimators=["posterior"])


PARTS = [intervals, verdicts, amplifiers, posterior, transfer, differences]

if __name__ == "__main__":
    for part in PARTS:
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            print(f"\n{part.__name__}")
            part(np.random.default_rng(0))
