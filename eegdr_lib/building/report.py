"""What a paper says of a study: the quality of each recording, and a paragraph of methods.

Both are lists of HTML pieces, which `summary` wraps for the book. The paragraph is assembled from
passages: Markdown templates with {fields}, which cite book/references.bib as @key or @(key).
Citations are resolved before the fields are filled, so a user's text is never taken for one.
"""

import re
from typing import Any, NamedTuple

import pandas as pd
from pybtex.backends.plaintext import Backend
from pybtex.database import Entry, parse_file
from pybtex.style.formatting.unsrt import Style

from eegdr_lib.building.chapters import SOURCES
from eegdr_lib.core.parsing import parse_ranges
from eegdr_lib.core.spectra import FREQS
from eegdr_lib.data.cleaning import Cleaning
from eegdr_lib.data.omitted_steps import NO_AUTOREJECT, NO_ICA, NO_MUSCLE_RULE
from eegdr_lib.data.tasks import CONDITION
from eegdr_lib.methods.registry import MEASURED, METHODS
from eegdr_lib.models.catalogue import get_model
from eegdr_lib.page.wording import in_words, sentence, table_html
from eegdr_lib.plots.names import method_title, quantity_title, readout_title
from eegdr_lib.results.group_tables import method_of_groups
from eegdr_lib.results.measured_fits import model_and_band
from eegdr_lib.store.files import software
from eegdr_lib.study import Study
from eegdr_lib.study.latents import stored_records
from eegdr_lib.study.published import published

_METHOD_SOURCES = {
    "ctm_cma": "hansen2016", "ctm_lm": "marquardt1963", "jr": "jansen1995", "wong_wang": "wong2006",
    "hopf": "deco2017", "pca": "jolliffe2002", "psd_ae": "hinton2006", "eegnet": "lawhern2018",
    "riemann": "barachant2012", "c22": "lubba2019", "specparam": "donoghue2020",
}  # fmt: skip
_STATISTICAL_MODELS = {
    "regression": "regression",
    "paired": "regression of paired differences",
    "clustered": "generalised least squares with a correlation within people",
    "mixed": "linear mixed models",  # in the tables of an earlier release
}
_FIT_COLUMNS = (
    "*R²* is the share of the log spectrum's variance that the corticothalamic model's best fit "
    "explains. *Unexplained* counts the {epochs} that it fits badly, or only with implausible "
    "muscle, noise or filters."
)
_ORDER_OF_SIGNALS = (
    "The worst come first: those that were skipped, and then those with the most rejected epochs "
    "and the poorest fits. (The order is that of the share kept, times the share explained, times "
    "R².) Look at the top few in your EEG viewer. *Mains* is how far the power at 50 or 60 Hz "
    "stood above its neighbours, before it was removed: near or below 0 dB there was no hum."
)
_ORDER_OF_SPECTRA = (
    "A recording is the spectra of one person and session. The worst come first: those that were "
    "skipped, and then those with the poorest fits. (The order is that of the share explained, "
    "times R².) Plot the spectra of the top few."
)
_CITATION = re.compile(r"@\((?P<bracketed>\w+)\)|@(?P<in_text>\w+)")


class _Passage(NamedTuple):
    template: str
    values: dict[str, Any]  # of its fields


def _fits_by_recording(study: Study) -> pd.DataFrame:
    columns = ["r2", "explained"]
    epoch_fits = study.latents(MEASURED)[columns].to_dataframe()[columns]
    return epoch_fits.groupby(study.labels["recording"].to_numpy()).mean()


def recordings_section(study: Study) -> list[str]:
    """A table of all recordings: first those that were skipped, then the others from the worst."""
    recordings = study.recordings.set_index("file")
    is_used = recordings["status"] == "used"
    epochs_kept = study.labels["recording"].value_counts()
    table = pd.DataFrame({"epochs kept": epochs_kept}, index=recordings.index)

    quality = pd.Series(1.0, recordings.index).where(is_used)  # from 0 to 1; it orders the rows
    if study.has_signals:
        percent_rejected = 100 * recordings["epochs_rejected"] / recordings["epochs_found"]
        table["% rejected"] = percent_rejected.where(is_used).round()
        quality *= 1 - percent_rejected / 100
    if MEASURED in study.current_latents():
        fits = _fits_by_recording(study)
        table["R²"] = fits["r2"].round(2)
        table["% unexplained"] = (100 * (1 - fits["explained"])).round()
        quality *= fits["r2"].clip(0) * fits["explained"]
    if study.has_signals:
        table["mains (dB)"] = recordings["mains_db"].round()
    texts = recordings.reindex(columns=["reason", "notes"], fill_value="").fillna("").astype(str)
    table["remarks"] = texts["notes"].where(is_used, "skipped: " + texts["reason"])
    worst_first = quality.reindex(table.index).fillna(-1).sort_values(kind="stable").index

    if not study.has_signals:
        table = table.rename_axis("recording").rename(columns={"epochs kept": "spectra"})

    if not table["remarks"].any():
        table = table.drop(columns="remarks")

    rows_are = "epochs" if study.has_signals else "spectra"
    lead = "**{used} of {total} recordings** are used."
    if study.epochs.attrs["simulated"]:
        lead = "**Simulated data.** " + lead
    return [
        sentence(lead, used=is_used.sum(), total=len(recordings)),
        sentence(_ORDER_OF_SIGNALS if study.has_signals else _ORDER_OF_SPECTRA),
        sentence(_FIT_COLUMNS, epochs=rows_are) if "R²" in table else "",
        table_html(table.loc[worst_first], max_rows=len(table)),
    ]


def _cohort_passage(study: Study) -> _Passage:
    recordings = study.recordings
    used = recordings[recordings["status"] == "used"]
    # An old study may lack these columns.
    used = used.reindex(columns=["notes", "mains_hz"]).astype(object).fillna("")
    channels = study.epochs["channel"].values
    values = {
        "total": len(recordings),
        "kind": "simulated recordings" if study.epochs.attrs["simulated"] else "recordings",
        "used": len(used),
        "people": study.labels["subject"].nunique(),
        "channel_count": len(channels),
        "channel_names": ", ".join(channels),
    }
    template = (
        "Of {total:,} {kind}, {used:,} were usable, from {people:,} people. "
        "They were analysed with eegdr, following @heiler2025, and MNE-Python @(gramfort2013). We "
        "used {channel_count} channels ({channel_names}), resampled to 128 Hz."
    )

    def count_noted(phrase: str) -> int:
        return used["notes"].astype(str).str.contains(phrase).sum()

    repairs = {
        "Mains hum was removed": (used["mains_hz"] != "").sum(),
        "The recording reference was restored": count_noted("restored the reference"),
        "An implausible amplitude was corrected by a power of 1000": count_noted("multiplied by"),
        "Bad or missing channels were interpolated by spherical splines": count_noted(
            "interpolated"
        ),
    }
    for repair, count in repairs.items():
        if count:
            template += f" {repair} in {count} of them."
    return _Passage(template, values)


def _spectra_passage(study: Study) -> _Passage:
    """In a study of spectra, it stands for the passages on the cohort and on cleaning."""
    channels = study.epochs["channel"].values
    values = {
        "spectra": len(study.labels),
        "people": study.labels["subject"].nunique(),
        "used": (study.recordings["status"] == "used").sum(),
        "total": len(study.recordings),
        "channel_count": len(channels),
        "channel_names": ", ".join(channels),
        "low": study.freqs[0],
        "high": study.freqs[-1],
        "step": study.freqs[1] - study.freqs[0],
        "power_unit": study.power_unit,
    }
    at_channels = (
        "{channel_count} channels ({channel_names})" if len(channels) > 1 else "one channel"
    )
    template = (
        "The data were power spectra ({power_unit}) of " + at_channels + ". Of {total:,} "
        "recordings, {used:,} were usable, with {spectra:,} spectra from {people:,} people. They "
        "were analysed with eegdr, following @heiler2025, from {low:.4g} to {high:.4g} Hz in steps "
        "of {step:.3g} Hz. [Say here how the spectra were made: eegdr cannot know.]"
    )
    return _Passage(template, values)


def _unless_omitted(phrase: str, omission: str, used: pd.DataFrame) -> str:
    """A step's phrase, with the number of recordings if some did not allow it; "" if none did."""
    notes = used.reindex(columns=["notes"])["notes"].astype(str)
    n_allowed = (~notes.str.contains(omission, na=False)).sum()
    if n_allowed == len(used):
        return phrase
    return f"{phrase}, in the {n_allowed:,} recordings that allowed it" if n_allowed else ""


def _cleaning_passage(study: Study) -> _Passage:
    settings = vars(Cleaning()) | study.epochs.attrs["settings"]  # an old study lacks newer ones
    used = study.recordings.query("status == 'used'")
    conditions = ", ".join(sorted(set(study.labels[CONDITION].astype(str)) - {""}))
    users_steps = ", ".join(set(used.get("own_steps", [])))
    values = {
        "users_steps": users_steps,
        "conditions": conditions,
        "epochs_found": used["epochs_found"].sum(),
        "epochs_rejected": used["epochs_rejected"].sum(),
        "muscle_db": settings["muscle_db"],
        "max_epochs": settings["max_epochs"],
        "epochs_kept": len(study.labels),
        "seconds": study.epoch_seconds,
        "low": study.freqs[0],
        "high": study.freqs[-1],
    }
    within_conditions = " within conditions ({conditions})" if conditions else ""
    and_condition = " and condition" if conditions else ""
    ica = _unless_omitted("Eye and heart components were removed by ICA @(ablin2018)", NO_ICA, used)
    by_autoreject = _unless_omitted("by AutoReject @(jas2017)", NO_AUTOREJECT, used)
    rejections = [
        "for an annotation",
        by_autoreject if settings["autoreject"] != "off" else "",
        _unless_omitted("for a rise of {muscle_db:g} dB at 30-45 Hz", NO_MUSCLE_RULE, used),
    ]
    is_narrowed = len(study.freqs) < len(FREQS)
    sentences = [
        "Signals were filtered to 1-45 Hz and referenced to their average.",
        ica + "." if ica and settings["ica"] else "",
        "Our own steps followed ({users_steps})." if users_steps else "",
        "Signals were cut into {seconds:g} s epochs" + within_conditions + ".",
        "Of {epochs_found:,.0f} epochs, {epochs_rejected:,.0f} were rejected "
        + in_words(rejections, "or")
        + ".",
        "Up to {max_epochs} for each recording"
        + and_condition
        + " were kept, those with the lowest ratio of beta to alpha power: {epochs_kept:,} in all.",
        "Spectra were estimated with 4 s Hann windows @(welch1967).",
        "Spectra and signals were then limited to {low:g}-{high:g} Hz." if is_narrowed else "",
    ]
    return _Passage(" ".join(sentences), values)


def _fit_passage(study: Study) -> _Passage:
    store = study.latents(MEASURED)
    settings = store.attrs["settings"]
    model = get_model("ctm")
    bounds = model.measured_bounds | parse_ranges("bounds", settings["bounds"])
    units = {parameter.name: parameter.unit for parameter in model.parameters}
    ranges = [
        f"{quantity_title(name)} {name} from {low:g} to {high:g} {units[name]}".strip()
        for name, (low, high) in bounds.items()
    ]
    _, fmin, fmax = model_and_band(study)
    averaged = "channel-averaged " if study.epochs.sizes["channel"] > 1 else ""
    values = {
        "fitted": f"epoch's {averaged}" if study.has_signals else averaged,
        "fmin": fmin,
        "fmax": fmax,
        "bounds": ", ".join(ranges),
        "r2": float(store["r2"].median()),
    }
    template = (
        "The corticothalamic model @(robinson2001), with terms for muscle @(abeysuriya2016), "
        "noise and the recorder's filters, was fitted to each {fitted}log "
        "spectrum from {fmin:.4g} to {fmax:.4g} Hz by maximum a posteriori estimation ({bounds}; "
        "median R² {r2:.2f})."
    )
    return _Passage(template, values)


def _groups_passage(effects: pd.DataFrame, method: str) -> _Passage:
    models = sorted(set(effects["model"]) - {""})
    adjusted = effects.drop_duplicates("task").query("covariates != ''")
    tasks_by_covariates = adjusted.groupby("covariates", sort=False)["task"].agg(list)
    values = {
        "models": " or ".join(_STATISTICAL_MODELS[model] for model in models),
        "covariates": "; ".join(
            f"{in_words(covariates.split(', '), 'and')} for {in_words(tasks, 'and')}"
            for covariates, tasks in tasks_by_covariates.items()
        ),
    }
    template = "These parameters"
    if method != MEASURED:
        template = (
            "For comparing groups, the same model's posterior means were estimated by a neural "
            "network that was trained on simulated spectra. They"
        )
    template += " were averaged within people and compared by {models}"
    if len(adjusted):
        template += ", with covariates ({covariates})"
    if "mixed" not in models:
        template += (
            ". Standard errors came from a jackknife over people @(mackinnon2023), with "
            "Satterthwaite's degrees of freedom @(bell2002)"
        )
    template += (
        ". Each label's tests were corrected together @(holm1979). Where a measurement term "
        "differed, a brain parameter had to differ with those terms adjusted for too."
    )
    return _Passage(template, values)


def _cited_methods(methods: list[str]) -> _Passage:
    """A list of the methods without their endings _avg and _pc, each with its source."""
    titles = {}
    for name in methods:
        stem = re.sub("_(avg|pc)$", "", name)
        titles[stem] = method_title(stem) if name in METHODS else stem
    mentions = []
    values = {}
    for number, (stem, title) in enumerate(titles.items()):
        field = f"stem{number}"  # a field, because a user may have named the method
        values[field] = title
        mention = "{" + field + "}"
        if stem in _METHOD_SOURCES:
            mention += f" @({_METHOD_SOURCES[stem]})"
        mentions.append(mention)
    return _Passage("; ".join(mentions), values)  # a title may have a comma


def _scoring_passage(study: Study, scores: pd.DataFrame) -> _Passage:
    records = stored_records(study.path)
    methods = [name for name in scores["method"].unique() if name in records]  # no controls
    listing = _cited_methods(methods)
    values = {
        **listing.values,
        "method_count": len(methods),
        "readouts": ", ".join(map(readout_title, scores["readout"].unique())),
        "folds": len(study.held_out),
        "splitter": study.splitter,
    }
    template = "We scored {method_count} sets of latents, from these methods: " + listing.template
    template += ". Read-outs ({readouts}) were tested on "
    if len(study.held_out) == 1:
        template += "held-out people."
    elif study.splitter:
        template += "{folds} folds of people by {splitter}."
    else:
        template += "{folds} folds of people."
    if "p_value" in scores:  # an earlier release's scores have neither
        template += (
            " Intervals allow for the variation from training @(nadeau2003), and p-values come "
            "from permuted labels."
        )
    return _Passage(template, values)


def _software_passage(study: Study) -> _Passage:
    recorded_versions = study.epochs.attrs.get("software")
    versions = recorded_versions or software()
    stored = "the recordings were cleaned" if study.has_signals else "the spectra were read"
    values = {
        "profile": study.settings.profile,
        "seed": study.seed,
        "when": stored if recorded_versions else "this page was made",
        "software": ", ".join(f"{package} {version}" for package, version in versions.items()),
    }
    template = "The profile was {profile} and the seed {seed}. Versions when {when}: {software}."
    return _Passage(template, values)


def _passages(study: Study) -> list[_Passage]:
    """Of what was done in this study."""
    if study.has_signals:
        passages = [_cohort_passage(study), _cleaning_passage(study)]
    else:
        passages = [_spectra_passage(study)]
    if MEASURED in study.current_latents():
        passages.append(_fit_passage(study))
    effects = published(study, "groups")
    if effects is not None and len(effects):
        passages.append(_groups_passage(effects, method_of_groups(study)))
    scores = published(study, "scores")
    if scores is not None and len(scores):
        passages.append(_scoring_passage(study, scores))
    passages.append(_software_passage(study))
    return passages


def _authors(entry: Entry) -> str:
    names = [" ".join(map(str, person.rich_last_names)) for person in entry.persons["author"]]
    if len(names) > 2 or "others" in names:
        return f"{names[0]} et al."
    return " and ".join(names)


def _resolve_citations(template: str) -> tuple[str, list[Entry]]:
    """The template with authors and years in place of keys, and the cited entries, by key."""
    bibliography = parse_file(SOURCES / "book/references.bib").entries
    cited_keys = set()

    def cite(match: re.Match) -> str:
        key = match["bracketed"] or match["in_text"]
        cited_keys.add(key)
        authors = _authors(bibliography[key])
        year = bibliography[key].fields["year"]
        return f"({authors}, {year})" if match["bracketed"] else f"{authors} ({year})"

    resolved = _CITATION.sub(cite, template)
    return resolved, [bibliography[key] for key in sorted(cited_keys)]


def methods_section(study: Study) -> list[str]:
    """The paragraph of methods, and its references."""
    passages = _passages(study)
    template, cited = _resolve_citations(" ".join(passage.template for passage in passages))
    values = {field: value for passage in passages for field, value in passage.values.items()}
    references = [
        sentence("- {text}", text=reference.text.render(Backend()))
        for reference in Style().format_entries(cited)
    ]
    return [sentence(template, **values), sentence("## References"), *references]
