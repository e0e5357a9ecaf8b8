"""The chapters, and the book's sources wherever the package is installed."""

from pathlib import Path

_PACKAGE = Path(__file__).parents[1]
SOURCES = _PACKAGE / "_book" if (_PACKAGE / "_book").exists() else _PACKAGE.parent

METHOD_CHAPTERS = ("corticothalamic", "amortised", "jansen_rit", "wong_wang", "hopf", "baselines")
RESULTS = {"results_small": "small", "results_medium": "medium"}
COMPARING = (*RESULTS, "confounds")  # these read every method's latents
BENCHMARK = ("preprocessing", *METHOD_CHAPTERS, *RESULTS, "identifiability", "confounds")
STANDALONE = ("seizure_vae", "phase_states", "lfads")  # these take their own `data`
CHAPTERS = (*BENCHMARK, "speed", *STANDALONE, "vqgan")  # in the order that they run


def tables_of(chapter: str) -> tuple[str, ...]:
    """The files in results/ that a chapter writes."""
    if chapter in RESULTS:
        return "scores", "comparisons", "quality", "similarity"
    return {"preprocessing": ("recordings",)}.get(
        chapter, () if chapter in METHOD_CHAPTERS else (chapter,)
    )
