"""Turns results into sentences and tables, as strings of HTML.

Sentences are Markdown templates with {fields}. Every value is escaped, because labels and file
names come from the user and must not be read as markup. Notebooks show the HTML through `display`,
and `building` puts it on the book's other pages.
"""

import re
import string
from collections.abc import Iterator

import numpy as np
import pandas as pd
from markdown_it import MarkdownIt

from eegdr_lib.evaluation.effects import DISTORTING, LEVEL
from eegdr_lib.page.table_markup import table_html as table_html  # pages take it from here
from eegdr_lib.results.interpretation import findings
from eegdr_lib.results.leaderboard import MARGIN, metric_title
from eegdr_lib.results.spectral_meaning import FEATURES
from eegdr_lib.study import Study
from eegdr_lib.study.dictionary import data_dictionary

CONFOUNDED = (
    "**Scores for {task} may reflect the recording, not the brain.** These predict it alone: "
    "{names}. The strongest scores {value:.2f}, where the best method scores {best_method:.2f}."
)
# For a stored unit, the factor and the unit that a sentence uses instead.
_SPOKEN_UNITS = {"s": (1000, "ms"), "1/s": (1, "per second")}
# For each of `spectral_meaning.FEATURES`, the words for a fall and for a rise.
_SPECTRAL_CHANGES = {
    "peak_hz": ("slows the peak by {:.2g} Hz", "speeds the peak up by {:.2g} Hz"),
    "peak_db": ("lowers its height by {:.2g} dB", "raises its height by {:.2g} dB"),
    "slope": ("flattens the slope by {:.2g}", "steepens the slope by {:.2g}"),
}
_ONLY_A_MODEL = "This is the model's account of the spectrum, and not a measurement of synapses."
_VERDICTS = {
    "better": "are **better** than PCA",
    "worse": "are **worse** than PCA",
    "equivalent": "and PCA are **equivalent within {margin}**",
    "cannot tell": "are not distinguishable from PCA, nor shown to equal it",
}


class _Escaping(string.Formatter):
    def format_field(self, value: object, format_spec: str) -> str:
        # Character references are text to Markdown and to HTML alike.
        return re.sub(r"[^\w ]|_", lambda match: f"&#{ord(match[0])};", format(value, format_spec))


def sentence(template: str, **values: object) -> str:
    """HTML from a Markdown template with {fields}."""
    return MarkdownIt("commonmark", {"html": False}).render(_Escaping().format(template, **values))


def in_words(items: list[str], conjunction: str) -> str:
    """Such as "a, b and c". Empty items are passed over."""
    *first, last = filter(None, items)
    return f"{', '.join(first)} {conjunction} {last}" if first else last


def _describe_folds(study: Study) -> str:
    folds = f"{len(study.held_out)} folds of subjects"
    if study.splitter:
        return f"{folds} by your {study.splitter}"
    if len(study.held_out) == 1:
        folds = "the cohort's own split"
    if study.settings.folds:
        folds += " (your splitter was set for other subjects: set it again)"
    return folds


def cohort_sentence(study: Study) -> str:
    labels = study.labels
    attributes = study.epochs.attrs
    source = "**Simulated data.** " if attributes["simulated"] else "Data: **{name}**. "
    size = "{epochs:,} spectra, which the chapters call epochs,"
    if study.has_signals:
        size = "{epochs:,} epochs of {seconds:g} s"
    size += " from {recordings:,} recordings of {subjects:,} subjects; "
    return sentence(
        source + size + "{low:.4g} to {high:.4g} Hz; {folds}. Profile: **{profile}**.",
        seconds=study.epoch_seconds,
        low=study.freqs[0],
        high=study.freqs[-1],
        name=attributes["data_name"],
        epochs=len(labels),
        recordings=labels["recording"].nunique(),
        subjects=labels["subject"].nunique(),
        folds=_describe_folds(study),
        profile=study.settings.profile,
    )


def flagged_tasks(confounds: pd.DataFrame) -> Iterator[dict]:
    """The fields of `CONFOUNDED`, for each task that has a flagged nuisance."""
    flagged = confounds[confounds["flagged"].astype(bool)]
    for task, rows in flagged.groupby("task", sort=False):
        names = ", ".join(rows["nuisance"]).replace("_", " ")
        yield {"task": task, "names": names, **rows[["value", "best_method"]].max()}


def confounds_html(confounds: pd.DataFrame) -> str:
    texts = [sentence(CONFOUNDED, **values) for values in flagged_tasks(confounds)]
    return "".join(f'<div class="eegdr-warning">{text}</div>' for text in texts)


def verdict_html(row: pd.Series) -> str:
    """A row of `results.verdict_table`, in three sentences."""
    text = "Brain-model latents of {latent_size} numbers " + _VERDICTS[row["verdict"]]
    text += (
        ": {score} per {unit} is {model:.2f} against {pca:.2f}, a difference of "
        "{difference:+z.2f} ({ci_low:+.2f} to {ci_high:+.2f}). "
    )

    if row["above_chance"]:
        text += "A constant guess scores {constant:.2f}"
    else:
        text += "Neither clearly beats a constant guess ({constant:.2f})"
    if pd.notna(row["age_sex"]):
        text += ", and age and sex alone score {age_sex:.2f}"
    if row["confounds"]:
        text += "; **the scores may reflect the recording, not the brain** (flagged: {names}). "
    else:
        text += "; no confound is flagged. "

    if row["more_subjects"]:
        text += (
            "To see a difference of {margin} would take about {more_subjects:,} more subjects "
            "than these {subjects:,}."
        )
    else:
        text += "These {subjects:,} subjects are enough to see a difference of {margin}."
    return sentence(
        text,
        **row,
        score=metric_title(row["metric"]),
        names=row["confounds"].replace("_", " "),
        unit=row["level"].replace("subject", "person"),
        margin=MARGIN,
    )


def _list_by_contrast(names: pd.Series, effects: pd.DataFrame) -> str:
    """Such as "X, t0 (b - a); Y (c - a)". `names` is indexed like `effects`."""
    grouped = names.groupby(effects["contrast"], sort=False)
    return "; ".join(f"{', '.join(members)} ({contrast})" for contrast, members in grouped)


def _spectrum_sentence(difference: pd.Series) -> str:
    """What a row of groups.csv means in the spectrum. An earlier release's row does not tell."""
    changes = difference.reindex(FEATURES).dropna()
    clauses = [
        _SPECTRAL_CHANGES[feature][int(change > 0)].format(abs(change))
        for feature, change in changes.items()
    ]
    if not clauses:
        return sentence(_ONLY_A_MODEL)
    template = "In the model's spectrum, that change in {quantity} alone {changes}. "
    listing = in_words(clauses, "and")
    return sentence(template + _ONLY_A_MODEL, quantity=difference["quantity"], changes=listing)


def _differences_sentence(opening: str, differences: pd.DataFrame) -> str:
    """The first and clearest difference in full, and the others by their direction."""
    clearest, others = differences.iloc[0], differences.iloc[1:]
    text = opening + (
        "the clearest difference is in **{quantity}** ({meaning}), at **{effect:+.3g}{unit}** "
        "({contrast}, {people} people; 95% interval {ci_low:+.3g} to {ci_high:+.3g}; "
        "corrected p = {p_corrected:.2g})."
    )
    if len(others):
        text += " Also: {also}."

    dictionary = data_dictionary(differences["quantity"].unique()).set_index("column")
    stored_unit, meaning = dictionary.loc[clearest["quantity"]]
    scale, unit = _SPOKEN_UNITS.get(stored_unit, (1, stored_unit))
    changes = others["quantity"] + np.where(others["effect"] > 0, " higher", " lower")
    fields = dict(clearest)
    for name in ("effect", "ci_low", "ci_high"):
        fields[name] = scale * clearest[name]
    fields["unit"] = f" {unit}" if unit else ""
    fields["also"] = _list_by_contrast(changes, others)
    return sentence(text, **fields, meaning=meaning) + _spectrum_sentence(clearest)


def _caution_sentences(effects: pd.DataFrame) -> str:
    """What speaks against reading the differences as the brain's."""
    significant = effects["p_corrected"] < LEVEL
    distorting = effects["quantity"].isin(DISTORTING)
    unrecoverable = (effects["kind"] == "brain") & (effects["interpret"] == "no")
    cautions = [
        (significant & distorting, "The measurement differs: {names}."),
        (
            effects["shrinks"].astype(bool),
            "**Shrinks once the measurement is adjusted for**, and so may not be the brain's: "
            "{names}.",
        ),
        (
            significant & unrecoverable,
            "Differs, but cannot be recovered from a spectrum, and so should not be interpreted: "
            "{names}.",
        ),
    ]
    sentences = []
    for applies, text in cautions:
        if names := _list_by_contrast(effects["quantity"][applies], effects):
            sentences.append(sentence(text, names=names))
    return "".join(sentences)


def findings_html(effects: pd.DataFrame) -> str:
    """One task's rows of groups.csv, in a few sentences."""
    covariates = effects["covariates"].iloc[0]
    if effects["p_value"].isna().all():
        text = (
            "Nothing can be estimated: too few people have all covariates ({covariates}), or "
            "those cannot be told from the label."
        )
        return sentence(text, covariates=covariates)

    opening = "Adjusted for {covariates}: " if covariates else "Unadjusted: "
    differences = findings(effects)
    if differences.empty:
        text = opening + (
            "**no brain difference** that may be interpreted survives correction. That does not "
            "show that there is none."
        )
        summary = sentence(text, covariates=covariates)
    else:
        summary = _differences_sentence(opening, differences)
    return summary + _caution_sentences(effects)


def findings_by_task(effects: pd.DataFrame) -> list[str]:
    tasks = effects.groupby("task", sort=False)
    return [sentence("### {task}", task=task) + findings_html(rows) for task, rows in tasks]
