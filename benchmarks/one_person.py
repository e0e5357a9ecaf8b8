"""How far one new person's centiles and probabilities can be believed.

python benchmarks/one_person.py centiles STUDY      each person of a study, among the others
python benchmarks/one_person.py calibration [N]     N simulated cohorts for each effect
python benchmarks/one_person.py channels STUDY FILE...    a study's own files, less channels
"""

import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import mne
import numpy as np
import pandas as pd

from eegdr_lib import Study, make_method
from eegdr_lib.evaluation.norms import AgeAndSex
from eegdr_lib.methods.registry import MEASURED
from eegdr_lib.results.interpretation import IDENTIFIED
from eegdr_lib.results.placement import Placement
from eegdr_lib.study import latent_tables
from eegdr_lib.study.fewer_channels import ChannelChoice, ComparableCohort
from eegdr_lib.study.new_predictions import TaskPredictor
from eegdr_lib.study.new_recording import new_recordings

QUANTITIES = [*IDENTIFIED, "muscle"]
FREQS = np.arange(2, 30.5, 0.5)
DROPPED = ["Pz", "O1", "O2"]


def held_out_centiles(study):
    """A row for each recording, condition and quantity, as `eegdr apply` would place it."""
    placement = Placement(ComparableCohort(study, ChannelChoice()))
    rows = []
    for _, row in placement.table.iterrows():
        person = AgeAndSex(*placement.demographics.loc[row["subject"]])
        values = row[QUANTITIES].astype(float)
        for version, known in {"adjusted": person, "unadjusted": AgeAndSex()}.items():
            centiles = placement.centiles(values, row["condition"], row["subject"], known)
            for quantity, centile in centiles["everyone"].values.items():
                rows.append((version, row["subject"], person.age, quantity, centile))
    return pd.DataFrame(rows, columns=["version", "subject", "age", "quantity", "centile"])


def report_centiles(folder):
    table = held_out_centiles(Study(folder))
    young, old = table["age"].quantile([0.2, 0.8])
    table["below"], table["above"] = table["centile"] < 5, table["centile"] > 95
    table["outside"] = table["below"] | table["above"]
    groups = {
        "everyone": table,
        f"up to age {young:g}": table[table["age"] <= young],
        f"from age {old:g}": table[table["age"] >= old],
    }
    for title, rows in groups.items():
        print(f"\n{title}: {rows['subject'].nunique()} people, in per cent")
        shares = 100 * rows.groupby("version")[["below", "above", "outside"]].mean()
        by_quantity = rows.groupby(["version", "quantity"])["centile"].mean().unstack()
        shares["largest bias of a mean centile"] = (by_quantity - 50).abs().max(axis=1)
        print(shares.round(1).to_string())
        print((100 * rows.pivot_table("outside", "version", "quantity")).round(1).to_string())


def simulated_spectra(rng, people, effect):
    """A third are ill. Their alpha peak is `effect` standard deviations lower, of 1 Hz each."""
    is_ill = np.arange(people) % 3 == 0
    peaks = rng.normal(10 - effect * is_ill, 1)[:, None]
    slopes = rng.normal(1.5, 0.15, (people, 1))
    power = 30 / FREQS**slopes + 3 * np.exp(-((FREQS - peaks) ** 2) / 4)
    return power * rng.lognormal(0, 0.1, power.shape), is_ill


def new_peoples_probabilities(folder, rng, effect, people=60, new_people=600):
    """Of being ill, from the read-out of one simulated study."""
    psd, is_ill = simulated_spectra(rng, people, effect)
    labels = {"subject": [f"s{n}" for n in range(people)], "ill": np.where(is_ill, "yes", "no")}
    study = Study.from_spectra(folder, psd, FREQS, labels, spectra_unit="linear")
    study.extract("bandpower_avg")
    cohort = ComparableCohort(study, ChannelChoice())
    predictor = TaskPredictor(cohort, "bandpower_avg", study.tasks["ill"])
    new_psd, truth = simulated_spectra(rng, new_people, effect)
    z = make_method("bandpower_avg", freqs=FREQS).transform(new_psd)
    each_alone = np.arange(new_people)
    predictions = predictor.predict(z, each_alone)
    columns = {
        "truth": truth,
        "calibrated": predictions["probability_yes"],
        "uncalibrated": predictor.uncalibrated(z, each_alone)[1],
        "share in the study": is_ill.mean(),
        "beats_chance": predictions["beats_chance"],
    }
    return pd.DataFrame(columns)


def calibration_error(probabilities, truth):
    """The mean gap between the stated and the true share, over five bands of probability."""
    gaps = (probabilities - truth).groupby(np.minimum(probabilities // 0.2, 4))
    return gaps.sum().abs().sum() / len(truth)


def report_calibration(cohorts="20"):
    rng = np.random.default_rng(0)
    versions = ["calibrated", "uncalibrated", "share in the study"]
    for effect in (0, 1, 2):
        tables = []
        for _ in range(int(cohorts)):
            with TemporaryDirectory() as folder:
                tables.append(new_peoples_probabilities(folder, rng, effect))
        pooled = pd.concat(tables, ignore_index=True)
        print(f"\nSimulated, effect {effect} SD: {pooled['beats_chance'].mean():.0%} beat chance")
        for version in versions:
            each = np.mean([calibration_error(table[version], table["truth"]) for table in tables])
            overall = calibration_error(pooled[version], pooled["truth"])
            brier = np.mean((pooled[version] - pooled["truth"]) ** 2)
            print(f"{version}: gap {overall:.3f} pooled, {each:.3f} per study; Brier {brier:.3f}")


def report_channels(folder, *files):
    """Each file's centiles without `DROPPED`, against those that it has with all channels."""
    study = Study(folder)
    whole = Placement(ComparableCohort(study, ChannelChoice()))
    shared = Placement(ComparableCohort(study, ChannelChoice(tuple(DROPPED), True)))
    model = latent_tables.model_of(MEASURED)
    shifts = {"cohort on the shared channels": [], "cohort as it is": []}
    n_recognised = 0
    for file in files:
        raw = mne.io.read_raw(file, verbose="error").drop_channels(DROPPED)
        (new,) = new_recordings(study, raw, ()).values()
        n_recognised += shared.cohort.twin(new) is not None
        latents = shared.cohort.encode(MEASURED, new)
        values = latent_tables.epoch_values(latents, model)[QUANTITIES].mean()
        stored = whole.table.set_index("recording").loc[Path(file).name]
        arguments = "", stored["subject"], AgeAndSex()
        before = whole.centiles(stored[QUANTITIES].astype(float), *arguments)["everyone"].values
        for title, placement in zip(shifts, (shared, whole)):
            shifts[title].append(placement.centiles(values, *arguments)["everyone"].values - before)
    print(f"{n_recognised} of {len(files)} are known as the study's own. Mean shift in centiles:")
    means = {title: pd.DataFrame(rows).mean() for title, rows in shifts.items()}
    print(pd.DataFrame(means).T.round(1).to_string())


if __name__ == "__main__":
    reports = {
        "centiles": report_centiles,
        "calibration": report_calibration,
        "channels": report_channels,
    }
    reports[sys.argv[1]](*sys.argv[2:])
