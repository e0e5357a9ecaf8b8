"""The chapters, as _toc.yml lists them, and where the book's sources are.

`CHAPTERS` has each chapter's entry of _toc.yml by its name, in the order in which they run.
`OF_A_COMPARISON` and `OF_A_STUDY` divide them, and `BENCHMARK` names those of a study that run by
default. The command imports this first, so it stays light.
"""

from pathlib import Path

import yaml

_PACKAGE = Path(__file__).parents[1]
# An installed package carries the sources in `_book`. In a checkout they lie beside the package.
SOURCES = _PACKAGE / "_book" if (_PACKAGE / "_book").exists() else _PACKAGE.parent
# A package to keep from being imported. If it is installed, jsonschema spends seconds on loading
# its grammar, which no notebook's schema needs.
SLOW_AND_UNUSED = "rfc3987_syntax"


def _read_chapters() -> dict[str, dict]:
    contents = yaml.safe_load((SOURCES / "_toc.yml").read_text("utf-8"))
    pages = [page for part in contents["parts"] for page in part["chapters"]]
    pages.sort(key=lambda page: page.get("last", False))
    return {
        Path(page["file"]).name: page for page in pages if page["file"].startswith("notebooks/")
    }


CHAPTERS = _read_chapters()
OF_A_COMPARISON = [name for name, page in CHAPTERS.items() if page.get("compares")]
OF_A_STUDY = [name for name in CHAPTERS if name not in OF_A_COMPARISON]
BENCHMARK = [name for name in OF_A_STUDY if not CHAPTERS[name].get("optional")]
