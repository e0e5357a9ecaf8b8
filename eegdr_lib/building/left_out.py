"""Which methods, chapters and sections a study's data do not allow, and the sentences that say so.

`study.traits` tells what the data lack. The terminal and the book's first page give the sentences.
"""

from collections.abc import Callable

from eegdr_lib.building.chapters import CHAPTERS
from eegdr_lib.methods.registry import METHODS
from eegdr_lib.study import Study
from eegdr_lib.study.cohort_finding import holds_spectra
from eegdr_lib.study.traits import TRAITS, lacks

# What the cells that need a trait show, where that is more than those of a left-out method.
_SECTIONS = {
    "scalp": "the scalp maps",
    "repeats": "the reliability across epochs (ICC)",
    "large-folds": "the metrics of latents, such as their geometry",
}


def lacking_traits(study: Study) -> list[str]:
    return [trait for trait in TRAITS if lacks(study, trait)]


def lacking_for_run(study: Study, chapter: str) -> list[str]:
    """The traits by which a chapter's cells are chosen when it is about to run."""
    if chapter == "preprocessing":  # it makes the epochs, so only the data can tell
        return ["signals"] if holds_spectra(study.settings) else []
    return lacking_traits(study)


def why_left_out(study: Study, chapter: str) -> str:
    """A clause, or "" if the chapter can run. One that presents only left-out methods cannot."""
    need = CHAPTERS.get(chapter, {}).get("needs", "")
    if lacks(study, need):
        return TRAITS[need].absence
    entries = [METHODS[name] for name in study.settings.methods]
    needs = [
        entry.needs for entry in entries if chapter in (entry.chapter, f"results_{entry.group}")
    ]
    if needs and all(lacks(study, trait) for trait in needs):
        return TRAITS[needs[0]].absence
    return ""


def _named(kind: str, names: list[str]) -> str:
    """Such as "the methods eegnet, c22"; "" for no names."""
    if not names:
        return ""
    return f"the {kind}{'s' if len(names) > 1 else ''} {', '.join(names)}"


def left_out_sentences(study: Study, title_of: Callable[[str], str] = str) -> list[str]:
    """One for each trait that the study lacks, if anything of its book needs that trait.

    `title_of` says what to call a method. The terminal keeps the code names, which options take.
    """
    sentences = []
    for trait in lacking_traits(study):
        methods = [
            title_of(name) for name in study.settings.methods if METHODS[name].needs == trait
        ]
        chapters = [
            name
            for name, page in CHAPTERS.items()
            if page.get("needs") == trait and not page.get("optional")
        ]
        parts = [_named("method", methods), _named("chapter", chapters), _SECTIONS.get(trait, "")]
        if listing := "; ".join(filter(None, parts)):
            sentences.append(f"Left out, as {TRAITS[trait].absence}: {listing}.")
    return sentences
