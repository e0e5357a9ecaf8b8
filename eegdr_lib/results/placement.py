"""Where a new recording stands among a study's people, for `eegdr apply`.

The recording's parameters are given as centiles of the cohort and of each class. Cautions say
when those may mislead: the recording lacks channels, is one of the cohort, is unlike it, is badly
fitted, has faulty electrodes, or is of an age that the cohort lacks. Spectra are averaged over
channels here, and compared in decibels.
"""

import math

import numpy as np
import pandas as pd

from eegdr_lib.data import conditions
from eegdr_lib.data.label_columns import column_of_label
from eegdr_lib.data.power_units import ABSOLUTE, RELATIVE
from eegdr_lib.data.tasks import CONDITION, portions
from eegdr_lib.evaluation.norms import AgeAndSex, Centiles, centiles_among
from eegdr_lib.methods.registry import MEASURED
from eegdr_lib.study.fewer_channels import ComparableCohort, rms_distances, without_gain
from eegdr_lib.study.latent_tables import labelled_latents
from eegdr_lib.study.new_labels import cohort_demographics
from eegdr_lib.study.new_predictions import TaskPredictor
from eegdr_lib.study.new_recording import Cleaned

USUAL_QUANTILE = 0.975  # of the distances from each recording to the nearest of another person
# A fit is bad below BAD_R2. Below POOR_R2 it is bad if it is also among the cohort's worst.
BAD_R2 = 0.5
POOR_R2 = 0.8
WORST_FITS_QUANTILE = 0.05
MIN_SHARE_EXPLAINED = 0.5  # of a recording's epochs
_MAX_COMPARED = 1000  # recordings whose nearest is looked for, to find the usual distance


def _marks_unknown_states(new: Cleaned) -> bool:
    if new.reader is None:
        return False
    markers = conditions.markers(new.reader.events())
    marked_states = conditions.find_states([(markers, new.reader.header.duration)])
    recognised_states = set(new.course["state"].values) - {""}
    # Unknown states are pooled with each other, so a single one does no harm.
    return len(marked_states) > len(recognised_states) + 1


class Placement:
    """A study's cohort, as the reference for new recordings."""

    def __init__(self, cohort: ComparableCohort) -> None:
        self.cohort = cohort
        self.study = study = cohort.study
        self.table = labelled_latents(study, MEASURED, "recording", cohort.latents(MEASURED))
        self.demographics = cohort_demographics(study)
        self.predictors = [TaskPredictor(cohort, MEASURED, task) for task in study.tasks.values()]
        recordings = portions(study.labels).to_numpy()
        by_recording = pd.DataFrame(cohort.epoch_spectra).groupby(recordings, sort=False)
        self.recording_spectra = by_recording.mean().to_numpy()
        self._usual_distances: dict[bool, float] = {}

    def compares_levels(self, new: Cleaned) -> bool:
        """Whether the level of its power means what the cohort's does; or else only its shape."""
        units = {new.power_unit, self.study.epochs.attrs.get("power_unit", ABSOLUTE)}
        return len(units) == 1 or RELATIVE not in units

    def _usual_distance(self, with_gain: bool) -> float:
        """Nearly all of the cohort's recordings are within so many dB of another person's."""
        if with_gain not in self._usual_distances:
            spectra = self.recording_spectra if with_gain else without_gain(self.recording_spectra)
            subjects = pd.factorize(self.table["subject"])[0]
            sample = slice(None, None, math.ceil(len(spectra) / _MAX_COMPARED))
            distances = rms_distances(spectra[sample], spectra)
            distances[subjects[sample, None] == subjects] = np.inf
            usual = np.quantile(distances.min(axis=1), USUAL_QUANTILE, method="higher")
            self._usual_distances[with_gain] = float(usual)
        return self._usual_distances[with_gain]

    def _distance_from_cohort(self, new: Cleaned) -> float:
        """In dB to the cohort's nearest recording, for the state in which that is farthest."""
        epoch_spectra = 10 * np.log10(new.epochs["psd"].values.mean(axis=1, dtype=float))
        state_spectra = pd.DataFrame(epoch_spectra).groupby(new.epochs["state"].values).mean()
        spectra = state_spectra.to_numpy(), self.recording_spectra
        if not self.compares_levels(new):
            spectra = without_gain(spectra[0]), without_gain(spectra[1])
        return rms_distances(*spectra).min(axis=1).max()

    def _lowest_acceptable_r2(self) -> float:
        cohorts_worst = self.table["r2"].quantile(WORST_FITS_QUANTILE)
        return max(BAD_R2, min(POOR_R2, cohorts_worst))

    def cautions(self, new: Cleaned, parameters: pd.DataFrame, twin: pd.Series | None) -> list[str]:
        """Warnings for the recording's page. `parameters` has a row for each of its conditions."""
        cautions = [self.cohort.note] if self.cohort.note else []
        if twin is not None:
            shared = "signal" if new.reader and self.study.has_signals else "spectrum"
            cautions.append(
                f"It is one of the cohort: it has the {shared} of {twin['recording']}. That person "
                "is left out of the centiles, and of the training for any prediction."
            )
        if new.reader and not self.study.has_signals:
            cautions.append(
                "It was cleaned here and referenced to the average, but the cohort came as "
                "spectra. If those were made otherwise, the centiles show that too."
            )
        if self.study.has_signals and not new.reader:
            cautions.append(
                "It came as spectra, but the cohort was cleaned here and referenced to the "
                "average. If these were made otherwise, the centiles show that too."
            )
        distance = self._distance_from_cohort(new)
        usual_distance = self._usual_distance(with_gain=self.compares_levels(new))
        if distance > usual_distance:
            cautions.append(
                f"It is unlike the cohort: its spectrum is {distance:.1f} dB from the nearest, "
                f"where the cohort's own are within {usual_distance:.1f} dB of someone "
                "else's. Another recorder, state or age can do that, and then centiles mislead."
            )
        r2 = parameters["r2"].min()
        explained = parameters["explained"].min()
        if explained < MIN_SHARE_EXPLAINED or r2 < self._lowest_acceptable_r2():
            cautions.append(
                f"The model fits it badly (R² {r2:.2f}, with {1 - explained:.0%} of epochs "
                "unexplained), so its parameters should not be believed."
            )
        if new.electrode_notes:
            cautions.append(f"Its signal is distorted by {'; '.join(new.electrode_notes)}.")
        if _marks_unknown_states(new):
            cautions.append("It marks states that the study does not know. Those are pooled.")
        return cautions

    def demographic_cautions(self, person: AgeAndSex) -> list[str]:
        """Where the age and sex that the user has given cannot be adjusted for."""
        ages = self.demographics["age"].dropna()
        sexes = sorted(set(self.demographics["sex"]) - {""})
        cautions = []
        if np.isnan(person.age):
            if len(ages):
                cautions.append("The labels give no age for it, so age is not adjusted for.")
        elif ages.empty:
            cautions.append("The study has no ages, so age is not adjusted for.")
        elif not ages.min() <= person.age <= ages.max():
            cautions.append(
                f"Its age, {person.age:g}, is outside the cohort's ages of {ages.min():g} to "
                f"{ages.max():g}, so its centiles rest on a guess of what is usual at that age."
            )
        if sexes and not person.sex:
            cautions.append("The labels give no sex for it, so sex is not adjusted for.")
        elif person.sex and person.sex not in sexes:
            known = f"has only {', '.join(sexes)}" if sexes else "does not know its people's"
            cautions.append(
                f"Its sex is {person.sex}, but the study {known}, so sex is not adjusted for."
            )
        return cautions

    def groups(self, condition: str, excluded_subject: str | None) -> dict[str, pd.DataFrame]:
        """Each person's mean parameters, for "everyone" and for each class of each task.

        Only rows in that `condition` are used, if the study has any.
        """
        table = self.table[self.table["subject"] != excluded_subject]
        states = table[CONDITION].astype(str).str.rpartition("/")[2]  # of "task/state"
        in_condition = table[states == condition]
        everyone = in_condition if condition and len(in_condition) else table
        rows_by_group = {"everyone": everyone}
        for task in self.study.tasks.values():
            candidates = table if task.name == CONDITION else everyone
            labels = candidates[column_of_label(self.table, task.name)]
            for label in task.classes:
                rows_by_group[f"{task.name}: {label}"] = candidates[labels == label]
        return {
            group: rows.groupby("subject").mean(numeric_only=True)
            for group, rows in rows_by_group.items()
            if len(rows)
        }

    def centiles(
        self, values: pd.Series, condition: str, excluded_subject: str | None, person: AgeAndSex
    ) -> dict[str, Centiles]:
        """Of the recording's `values` in each of `groups`, for what is known of the `person`."""
        return {
            group: centiles_among(values, people, self.demographics.loc[people.index], person)
            for group, people in self.groups(condition, excluded_subject).items()
        }
