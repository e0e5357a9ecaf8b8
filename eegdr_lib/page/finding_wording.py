"""What differs between groups, in words and units, as HTML.

Each function takes rows of groups.csv. A finding is a difference in the brain's parameters that
survives correction and may be interpreted. The first page gives each task's clearest in a sentence;
`findings_report` gives all of them, and what speaks against them.
"""

import numpy as np
import pandas as pd

from eegdr_lib.evaluation.effects import DISTORTING, LEVEL
from eegdr_lib.page.table_markup import table_html
from eegdr_lib.page.wording import in_words, sentence
from eegdr_lib.plots.names import (
    class_title,
    contrast_classes,
    contrast_title,
    quantity_title,
    with_code_name,
)
from eegdr_lib.results.interpretation import distinct_tasks, findings
from eegdr_lib.results.spectral_meaning import FEATURES, LOOP_GAINS
from eegdr_lib.study.dictionary import data_dictionary

ONLY_A_MODEL = "A parameter is the model's account of a spectrum, not a measurement of synapses."
IN_THE_SPECTRUM = " In the model's spectrum, that change alone {changes}."
FEATURE_HEADINGS = {"peak_hz": "peak (Hz)", "peak_db": "peak height (dB)", "slope": "slope"}
# How a sentence speaks of a quantity, where its title alone would say too little.
_SUBJECTS = {
    "t0": "delay between cortex and thalamus",
    "alpha": "synaptic decay rate",
    "beta": "synaptic rise rate",
    "X": "gain of the loop within the cortex",
    "Y": "gain of the loop between cortex and thalamus",
    "Z": "gain of the loop within the thalamus",
}
# The words for a fall and for a rise. An inhibitory gain is negative, so a rise weakens it.
_DIRECTIONS = {
    "t0": ("shorter", "longer"),
    **dict.fromkeys(["G_ee", "G_ese"], ("weaker", "stronger")),
    **dict.fromkeys(["G_ei", "G_esre", "G_srs"], ("stronger", "weaker")),
}
# For a stored unit, the factor and the unit that a sentence uses instead.
_SPOKEN_UNITS = {"s": (1000, "ms"), "1/s": (1, "per second")}
# For each of `spectral_meaning.FEATURES`, the words for a fall and for a rise.
_SPECTRAL_CHANGES = {
    "peak_hz": ("slows the peak by {:.2g} Hz", "speeds the peak up by {:.2g} Hz"),
    "peak_db": ("lowers its height by {:.2g} dB", "raises its height by {:.2g} dB"),
    "slope": ("flattens the slope by {:.2g}", "steepens the slope by {:.2g}"),
}
_SLOPE = "per unit of "  # how the contrast of a numeric label starts


def _spoken_unit(quantity: str) -> tuple[float, str]:
    stored_unit = data_dictionary([quantity])["unit"].item()
    return _SPOKEN_UNITS.get(stored_unit, (1, stored_unit))


def _rounded(value: float, digits: int = 2) -> str:
    """To so many significant digits, and never with an exponent."""
    return np.format_float_positional(value, digits, fractional=False, trim="-")


def _direction(effect: pd.Series) -> str:
    return _DIRECTIONS.get(effect["quantity"], ("lower", "higher"))[int(effect["effect"] > 0)]


def _named(quantity: str) -> str:
    return with_code_name(quantity_title(quantity), quantity)


def difference_sentence(effect: pd.Series, ending: str = "", **values: object) -> str:
    """Such as "The delay between cortex and thalamus is 14 ms longer in patient (against ...)".

    `ending` is a template that follows in the same paragraph, and `values` are for its fields.
    """
    quantity, task, contrast = effect["quantity"], effect["task"], effect["contrast"]
    scale, unit = _spoken_unit(quantity)
    # The direction is in words, so the numbers count in that direction.
    scale *= np.sign(effect["effect"])
    low, high = sorted([scale * effect["ci_low"], scale * effect["ci_high"]])
    notes = [f"95% interval {_rounded(low)} to {_rounded(high)}"]
    if contrast == _SLOPE + task:
        place = f"for each unit of {task}"
    elif classes := contrast_classes(contrast):
        group, reference = (class_title(task, name) for name in classes)
        place = f"in {group}"
        notes.insert(0, f"against {reference}")
        if not unit:  # a bare number would not tell whether that is much
            notes.append(f"{abs(effect['standardised']):.1f} standard deviations")
    else:
        place = f"for {contrast}"
    change = "{amount} {direction}" if unit else "{direction} by {amount}"
    return sentence(
        "The {subject} is **" + change + " {place}** ({notes})." + ending,
        subject=_SUBJECTS.get(quantity, quantity_title(quantity)),
        amount=f"{_rounded(scale * effect['effect'])} {unit}".strip(),
        direction=_direction(effect),
        place=place,
        notes="; ".join(notes),
        **values,
    )


def changes_in_words(effects: pd.DataFrame) -> str:
    """Such as "a longer delay and a lower decay rate"; "" without rows."""
    changes = []
    for _, effect in effects.iterrows():
        gain = " gain" if effect["quantity"] in LOOP_GAINS else ""
        changes.append(f"a {_direction(effect)} {quantity_title(effect['quantity'])}{gain}")
    return in_words(changes, "and") if changes else ""


def _list_by_contrast(effects: pd.DataFrame) -> str:
    """Such as "delay (t0), b against a and c against a; muscle, c against b"."""
    by_contrast = effects.groupby(["task", "contrast"], sort=False)["quantity"]
    contrasts_of: dict[str, list[str]] = {}
    for contrast, quantities in by_contrast:
        names = in_words(list(map(_named, quantities)), "and")
        contrasts_of.setdefault(names, []).append(contrast_title(*contrast))
    return "; ".join(
        f"{names}, {in_words(titles, 'and')}" for names, titles in contrasts_of.items()
    )


def spectral_changes(effect: pd.Series) -> str:
    """What a row of groups.csv means in the spectrum. An earlier release's row does not tell."""
    clauses = [
        _SPECTRAL_CHANGES[feature][int(change > 0)].format(abs(change))
        for feature, change in effect.reindex(FEATURES).dropna().items()
    ]
    return in_words(clauses, "and") if clauses else ""


def measurement_cautions(effects: pd.DataFrame) -> list[str]:
    """Where muscle, noise or a filter could have made a difference."""
    differing_terms = effects[
        (effects["p_corrected"] < LEVEL) & effects["quantity"].isin(DISTORTING)
    ]
    shrinking = effects[effects["shrinks"].astype(bool)]
    cautions = [
        (differing_terms, "**The measurement differs:** {names}."),
        (
            shrinking,
            "**Shrinks once the measurement is adjusted for**, and so may not be the brain's: "
            "{names}.",
        ),
    ]
    return [sentence(text, names=_list_by_contrast(rows)) for rows, text in cautions if len(rows)]


def _unrecoverable_sentence(effects: pd.DataFrame) -> str:
    is_unrecoverable = (effects["kind"] == "brain") & (effects["interpret"] == "no")
    rows = effects[is_unrecoverable & (effects["p_corrected"] < LEVEL)]
    template = (
        "Differs, but cannot be recovered from a spectrum, and so should not be interpreted: "
        "{names}."
    )
    return sentence(template, names=_list_by_contrast(rows)) if len(rows) else ""


def findings_html(effects: pd.DataFrame) -> str:
    """One task's rows of groups.csv: its clearest finding, and what speaks against any."""
    covariates = effects["covariates"].iloc[0]
    if effects["p_value"].isna().all():
        text = (
            "Nothing can be estimated: too few people have all covariates ({covariates}), or "
            "those cannot be told from the label."
        )
        return sentence(text, covariates=covariates)

    adjustment = "Adjusted for {covariates}" if covariates else "Unadjusted"
    covariates = in_words(covariates.split(", "), "and") if covariates else ""
    differences = findings(effects)
    if differences.empty:
        text = adjustment + ", **no brain difference** that may be interpreted survives correction."
        summary = sentence(text, covariates=covariates)
    else:
        clearest = differences.iloc[0]
        changes = spectral_changes(clearest)
        ending = " " + adjustment + "; {people} people."
        if changes:
            ending += IN_THE_SPECTRUM
        summary = difference_sentence(
            clearest, ending, covariates=covariates, people=clearest["people"], changes=changes
        )
    return summary + "".join(measurement_cautions(effects))


def _findings_table(differences: pd.DataFrame) -> str:
    rows = []
    for _, effect in differences.iterrows():
        scale, unit = _spoken_unit(effect["quantity"])
        size, low, high = (
            _rounded(scale * effect[name], 3) for name in ("effect", "ci_low", "ci_high")
        )
        row = {
            "contrast": effect["contrast"],
            "quantity": effect["quantity"],
            "effect (95% interval)": f"{size} {unit} ({low} to {high})",
            "p_corrected": effect["p_corrected"],
            "task": effect["task"],
        }
        rows.append(row | dict(effect.reindex(FEATURES).rename(FEATURE_HEADINGS).dropna()))
    return table_html(pd.DataFrame(rows), digits=2, max_rows=len(rows))


def findings_report(effects: pd.DataFrame) -> str:
    """Each task's clearest finding under a heading, and then a table of all findings."""
    parts, differences = [], []
    for task, twins in distinct_tasks(effects).items():
        rows = effects[effects["task"] == task]
        heading = "### {task} (and {twins}, with the same results)" if twins else "### {task}"
        parts += [sentence(heading, task=task, twins=", ".join(twins)), findings_html(rows)]
        differences.append(findings(rows))
    if any(map(len, differences)):
        parts.append(sentence("### Every finding"))
        if "slope" in effects:
            caption = "The last columns tell what each change alone does to the model's spectrum."
            parts.append(sentence(caption))
        parts.append(_findings_table(pd.concat(differences)))
    parts.append(
        _unrecoverable_sentence(effects[effects["task"].isin(list(distinct_tasks(effects)))])
    )
    return "".join(parts)
