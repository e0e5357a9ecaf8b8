"""Where planted causes show: python benchmarks/planted_sources.py [N] [FIT]

In each of N simulated cohorts, half of the people have a longer delay, half a low-pass filter and
half a narrow bump in their spectrum, each half drawn by itself. A fourth label is a coin's toss.
"""

import re
import sys
from collections import Counter
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

from eegdr_lib import Study, get_model, results
from eegdr_lib.models.measurement import filters
from eegdr_lib.page.score_sources import source_sentence

FREQS = np.arange(2, 45.1, 0.5)
TYPICAL = np.array([5.4, -7, 5.6, -2.8, -0.6, 60, 250, 0.085])
BUMP_HZ = 27.0
CAUSES = ["delay", "filter", "bump", "coin"]


def planted_study(folder, rng, people=48):
    """One spectrum for each person."""
    model = get_model("ctm")
    has = {cause: rng.permutation(people) % 2 == 1 for cause in CAUSES}
    candidates = TYPICAL * rng.normal(1, 0.05, (people, 50, 8))
    candidates[..., 7] += 0.015 * has["delay"][:, None]
    is_stable = model.surely_stable(candidates.reshape(-1, 8)).reshape(people, -1)
    power = model.spectrum(candidates[np.arange(people), is_stable.argmax(axis=1)], FREQS)
    power = power / np.exp(np.log(power).mean(axis=1, keepdims=True)) + 0.003
    power *= filters(FREQS, np.where(has["filter"], 38, 150)[:, None], 6, 0.1)
    power *= 1 + has["bump"][:, None] * np.exp(-(((FREQS - BUMP_HZ) / 0.5) ** 2) / 2)
    power *= rng.lognormal(0, 0.3, (people, 1)) * rng.lognormal(0, 0.1, power.shape)
    labels = pd.DataFrame({cause: np.where(has[cause], "yes", "no") for cause in CAUSES})
    labels["subject"] = [f"s{number:02}" for number in range(people)]
    return Study.from_spectra(folder, power, FREQS, labels, spectra_unit="linear")


def main(cohorts="20", fit="ctm_map_avg"):
    rng = np.random.default_rng(0)
    outcomes = Counter()
    for _ in range(int(cohorts)):
        with TemporaryDirectory() as folder:
            study = planted_study(folder, rng)
            study.extract(fit)
            sources = results.source_table(study, fit)
            residuals = results.residual_effects(study, fit)
        for cause in CAUSES:
            text = re.sub(r"<.*?>|-?\d\.\d+| \(.*?\)|\n", "", source_sentence(sources, cause))
            outcomes[cause, text] += 1
            differing = residuals.query("task == @cause and p_corrected < 0.05")["freq"]
            outcomes[cause, "the residuals differ somewhere"] += len(differing) > 0
            outcomes[cause, f"the residuals differ at {BUMP_HZ:g} Hz"] += BUMP_HZ in set(differing)
    print(f"Of {cohorts} simulated cohorts:")
    for (cause, outcome), count in sorted(outcomes.items()):
        print(f"{cause:7}{count:3}  {outcome}")


if __name__ == "__main__":
    main(*sys.argv[1:])
