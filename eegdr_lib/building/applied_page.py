"""The page that `eegdr apply` writes for one recording, as a single HTML file.

It shows the fit, the parameters as centiles of the study's people, what the study's read-outs
predict, the parameters' course through time, and the recording's quality. `results.placement` does
the comparing.
"""

import html
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from eegdr_lib import plots
from eegdr_lib.building.chapters import SOURCES
from eegdr_lib.building.summary import figure_html, warning_box
from eegdr_lib.core.progress import tell
from eegdr_lib.data.cleaning import REJECTIONS
from eegdr_lib.data.power_units import ABSOLUTE, RELATIVE
from eegdr_lib.data.tasks import Task
from eegdr_lib.evaluation.norms import MIN_PEOPLE, AgeAndSex, Centiles
from eegdr_lib.methods.registry import MEASURED
from eegdr_lib.page.wording import cohort_sentence, confounds_html, in_words, sentence, table_html
from eegdr_lib.results.interpretation import IDENTIFIED, interpretable
from eegdr_lib.results.leaderboard import metric_title
from eegdr_lib.results.measured_fits import refit
from eegdr_lib.results.placement import Placement
from eegdr_lib.study import Study, latent_tables
from eegdr_lib.study.dictionary import data_dictionary
from eegdr_lib.study.fewer_channels import ChannelChoice, ComparableCohort
from eegdr_lib.study.new_recording import Cleaned
from eegdr_lib.study.published import published

_MAX_GROUPS_SHOWN = 200
# The titles of the rows in the table of quality, by the names in the cleaning's report and the fit.
_CLEANING_TITLES = {
    "duration_s": "length (s)",
    "sfreq": "sampling rate (Hz)",
    "epochs_found": "epochs",
    "epochs_kept": "epochs used",
    **{f"rejected_{cause}": f"epochs rejected: {cause}" for cause in REJECTIONS},
    "eye_components": "eye components removed",
    "heart_components": "heart components removed",
}
_FIT_TITLES = {"r2": "R² in dB", "explained": "share of epochs explained"}
_PARAMETER_COLUMNS = [
    "parameter", "value", "90% interval", "unit", "reliable for one person", "meaning", "code name",
]  # fmt: skip
_RELIABILITY = {"yes": "yes", "in groups": "no, only in groups", "no": "no"}
_ON_PREDICTIONS = (
    "**These are no diagnosis.** They say which of this study's people the recording resembles, by "
    "a linear read-out of its parameters that was trained on them. A probability holds only "
    "for someone who was chosen and recorded as they were, among whom the classes are as common. "
    "The score, with its 95% interval, says how well the read-out did on people it had not seen."
)
_PAGE = """<!doctype html><html lang="en"><meta charset="utf-8"><title>{title}</title>
<meta name="viewport" content="width=device-width, initial-scale=1"><style>{style}
:root {{ --pst-color-border: #d1d5da; --pst-color-surface: #f3f4f5; --pst-color-warning: #f66a0a; }}
body {{ font: 16px/1.5 sans-serif; margin: 1rem auto; max-width: 52rem; padding: 0 1rem; }}
</style><body class="bd-content"><div class="eegdr">{body}</div></body></html>"""


def _interval_text(row: pd.Series, quantity: str) -> str:
    if quantity not in IDENTIFIED:
        return ""
    low, high = row[f"{quantity}_low"], row[f"{quantity}_high"]
    return f"{low:.3g} to {high:.3g}"


def _group_titles(study: Study) -> dict[str, str]:
    """For groups whose class says little by itself: "dementia: no" becomes "no dementia"."""
    return {
        f"{task.name}: {name}": title
        for task in study.tasks.values()
        for name in task.classes
        if (title := plots.class_title(task.name, name)) != name
    }


def _adjustment_text(centiles: Centiles) -> str:
    adjusted_for = ["age ({:g} to {:g})".format(*centiles.ages)] if centiles.ages else []
    if centiles.is_adjusted_for_sex:
        adjusted_for.append("sex")
    return " and ".join(adjusted_for) or "nothing"


def _centiles_html(by_group: dict[str, Centiles], person: AgeAndSex | None) -> str:
    table = pd.DataFrame({group: centiles.values for group, centiles in by_group.items()}).T
    table = table.round().astype(int).rename(columns=plots.quantity_title)
    table.insert(0, "people", [centiles.people for centiles in by_group.values()])
    caption = (
        "A **centile** is the percentage of a group's people who have a lower value. One in ten "
        "of a group's own people lies below its 5th or above its 95th, and centiles are coarse in "
        "a small group. "
    )
    if person is None:
        caption += "These are not adjusted for age or sex; `--labels` does that."
    else:
        table["adjusted for"] = [_adjustment_text(centiles) for centiles in by_group.values()]
        caption += (
            "Where the last column says so, each person is first set against what is usual for "
            "their age and sex in that group, which takes {fewest} people. This recording's age is "
            "{age}, and its sex is {sex}."
        )
    age, sex = person or AgeAndSex()
    age_text = "not known" if np.isnan(age) else f"{age:g}"
    text = sentence(caption, fewest=MIN_PEOPLE, age=age_text, sex=sex or "not known")
    return text + table_html(table.rename_axis("group"), max_rows=_MAX_GROUPS_SHOWN)


def _probability_text(probability: float) -> str:
    """No cohort can vouch for 0% or 100%."""
    if 0.01 <= probability <= 0.99:
        return f"{probability:.0%}"
    return "under 1%" if probability < 0.01 else "over 99%"


def _prediction_cells(row: pd.Series, task: Task, labels: pd.DataFrame) -> dict[str, str]:
    """A row of `TaskPredictor.predict`, beside what one would say without any EEG."""
    people = labels[["subject", task.name]].drop_duplicates()[task.name]
    if task.classes:
        shares = people[people.isin(task.classes)].value_counts(normalize=True)
        titles = {name: plots.class_title(task.name, name) for name in task.classes}
        predicted = ", ".join(
            f"{title} {_probability_text(row[f'probability_{name}'])}"
            for name, title in titles.items()
        )
        usual = ", ".join(f"{title} {shares[name]:.0%}" for name, title in titles.items())
    else:
        predicted = f"{row['prediction']:.3g} (off by {row['mae']:.2g} on average)"
        usual = f"{people.mean():.3g} on average"
    interval = f"{row['ci_low']:.2f} to {row['ci_high']:.2f}"
    score = (
        f"{metric_title(row['metric'])} {row['score']:.2f} ({interval}); chance {row['chance']:g}"
    )
    return {
        "task": task.name,
        "condition": row["condition"],
        "this recording": predicted,
        "the study's people": usual,
        "held-out score": score,
    }


class PageMaker:
    """Holds what all pages need of the study. `parameters` has a row for each condition."""

    def __init__(self, study: Study, epoch_seconds: float) -> None:
        self.study = study
        self.epoch_seconds = epoch_seconds  # of new signals
        self.model = latent_tables.model_of(MEASURED)
        self.interpret = interpretable(study, read_only=True)
        self._placements: dict[ChannelChoice, Placement] = {}

    def _placement(self, new: Cleaned) -> Placement:
        """Recordings that have the same channels share one."""
        choice = ChannelChoice.of(self.study, new)
        if choice not in self._placements:
            if choice.absent:
                tell(f"Fitting the study's people again, without {', '.join(choice.absent)}.")
            self._placements[choice] = Placement(ComparableCohort(self.study, choice))
        return self._placements[choice]

    def _parameters(self, name: str, new: Cleaned, latents: xr.Dataset) -> pd.DataFrame:
        states = new.epochs["state"].values
        labels = pd.DataFrame(
            {"recording": name, "condition": states, "onset": new.epochs["onset"]}
        )
        values = latent_tables.epoch_values(latents, self.model)
        return latent_tables.tidy(labels, values, "recording")

    def _introduction(self, name: str, new: Cleaned, cautions: list[str]) -> list[str]:
        parts = [
            sentence("# {name}", name=name),
            sentence("**A research tool: this page is no diagnosis.** It is placed in this study:"),
            f'<div class="eegdr-note">{cohort_sentence(self.study)}</div>',
        ]
        parts += [warning_box(caution) for caution in cautions]
        if new.reader and new.reader.header.simulated:
            parts.append(sentence("**This recording is simulated.**"))
        return parts

    def _spectrum_section(self, new: Cleaned, conditions: pd.Series) -> list[str]:
        states = new.epochs["state"].values
        psd = new.epochs["psd"].values.mean(axis=1, dtype=float)
        mean_spectra = np.array([psd[states == condition].mean(axis=0) for condition in conditions])
        fit = refit(self.study, mean_spectra)
        unit = new.power_unit if new.power_unit in (ABSOLUTE, RELATIVE) else "unit not stated"
        title = "Mean of its epochs" if len(psd) > 1 else "Its spectrum"
        row_of_title = {condition or title: row for row, condition in enumerate(conditions)}
        draw = partial(plots.measured_fits, fit, fit["data"].values, row_of_title, unit=unit)
        return [
            sentence("## Its spectrum, and the corticothalamic fit"),
            sentence(
                "The fit on this page is **{title}** ({method}). It describes the spectrum by a "
                "model of cortex and thalamus, and by terms for muscle, noise and filters.",
                title=plots.method_title(MEASURED),
                method=MEASURED,
            ),
            figure_html(draw, "The fit"),
        ]

    def _parameters_section(
        self, row: pd.Series, excluded_subject: str | None, new: Cleaned, person: AgeAndSex | None
    ) -> list[str]:
        placement, condition = self._placement(new), row["condition"]
        heading = "## Its parameters: {condition}" if condition else "## Its parameters"
        powers = ["muscle"] if placement.compares_levels(new) else []
        table = data_dictionary([*IDENTIFIED, *powers]).set_index("column")
        if new.power_unit != ABSOLUTE:
            table.loc[powers, "unit"] = "dB"
        table["value"] = row[table.index].astype(float)
        table["90% interval"] = [_interval_text(row, quantity) for quantity in table.index]
        table["reliable for one person"] = self.interpret
        table["reliable for one person"] = table["reliable for one person"].map(_RELIABILITY)
        table["parameter"] = table.index.map(plots.quantity_title)
        table["code name"] = table.index
        parts = [
            sentence(heading, condition=condition),
            table_html(table[_PARAMETER_COLUMNS].reset_index(drop=True)),
        ]
        by_group = placement.centiles(
            table["value"], condition, excluded_subject, person or AgeAndSex()
        )
        if by_group:
            titles = _group_titles(self.study)
            by_title = {titles.get(group, group): centiles for group, centiles in by_group.items()}
            parts.append(_centiles_html(by_title, person))
        return parts

    def _predictions_section(
        self, new: Cleaned, z: np.ndarray, excluded_subject: str | None
    ) -> list[str]:
        rows = []
        at_chance = []
        for predictor in self._placement(new).predictors:
            if predictor.held_out_score["beats_chance"]:
                predictions = predictor.predict(z, new.epochs["state"].values, excluded_subject)
                for _, row in predictions.iterrows():
                    rows.append(_prediction_cells(row, predictor.task, self.study.labels))
            else:
                at_chance.append(predictor.task.name)
        parts = [sentence("## What the study would predict")]
        if rows:
            table = pd.DataFrame(rows)
            shown = table if table["condition"].nunique() > 1 else table.drop(columns="condition")
            parts += [sentence(_ON_PREDICTIONS), table_html(shown, max_rows=_MAX_GROUPS_SHOWN)]
            confounds = published(self.study, "confounds")
            if confounds is not None:
                parts.append(confounds_html(confounds[confounds["task"].isin(table["task"])]))
        if at_chance:
            text = (
                "Nothing is predicted for {tasks}: in held-out people of the study, these "
                "parameters do not clearly beat chance at that."
            )
            parts.append(sentence(text, tasks=in_words(at_chance, "or")))
        return parts

    def _time_course_section(self, new: Cleaned) -> list[str]:
        fit = refit(self.study, new.course["psd"].values).rename(spectrum="time")
        fit = fit.assign_coords(time=new.course["onset"].values + self.epoch_seconds / 2)
        draw = partial(plots.time_course, fit, IDENTIFIED)
        return [
            sentence("## Through time"),
            sentence(
                "Each clean {seconds:g} s epoch is fitted on its own. Bands are 90% intervals, and "
                "gaps are artefacts.",
                seconds=self.epoch_seconds,
            ),
            figure_html(draw, "The parameters through time"),
        ]

    def _quality_section(self, new: Cleaned, parameters: pd.DataFrame) -> list[str]:
        report = new.epochs.attrs
        used = self.study.recordings.query("status == 'used'")
        medians = used.reindex(columns=list(_CLEANING_TITLES)).median()
        cohort_table = self._placement(new).table
        rows = []
        for name, title in _CLEANING_TITLES.items():
            if name in report:  # spectra were not cleaned
                rows.append((title, float(report[name]), medians[name]))
        for name, title in _FIT_TITLES.items():
            rows.append((title, parameters[name].mean(), cohort_table[name].median()))
        table = pd.DataFrame(rows, columns=["", "this recording", "the cohort's median"])
        parts = [sentence("## Its quality"), table_html(table)]
        if notes := "; ".join(filter(None, [report["notes"], *new.electrode_notes])):
            parts.append(sentence("Remarks: {notes}.", notes=notes))
        return parts

    def describe(
        self, name: str, new: Cleaned, person: AgeAndSex | None
    ) -> tuple[pd.DataFrame, str]:
        """The recording's rows of parameters.csv, and its page. `person` needs --labels."""
        placement = self._placement(new)
        latents = placement.cohort.encode(MEASURED, new)
        parameters = self._parameters(name, new, latents)
        twin = placement.cohort.twin(new)
        cautions = placement.cautions(new, parameters, twin)
        if person is not None:
            cautions += placement.demographic_cautions(person)
        if cautions:
            tell(f"Warning for {name}: {' '.join(cautions)}")
        excluded_subject = None if twin is None else twin["subject"]

        parts = self._introduction(name, new, cautions)
        parts += self._spectrum_section(new, parameters["condition"])
        for _, row in parameters.iterrows():
            parts += self._parameters_section(row, excluded_subject, new, person)
        if self.study.tasks:
            parts += self._predictions_section(new, latents["z"].values, excluded_subject)
        if new.reader and new.course.sizes["epoch"] > 1:
            parts += self._time_course_section(new)
        parts += self._quality_section(new, parameters)
        style = (SOURCES / "book/_static/eegdr.css").read_text("utf-8")
        page = _PAGE.format(title=html.escape(name), style=style, body="".join(parts))
        return parameters.assign(warnings=" ".join(cautions)), page
