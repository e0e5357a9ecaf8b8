"""The chapters, as _toc.yml lists them, and the book's sources wherever they are installed."""

from pathlib import Path

import yaml

_PACKAGE = Path(__file__).parents[1]
SOURCES = _PACKAGE / "_book" if (_PACKAGE / "_book").exists() else _PACKAGE.parent
# If it is installed, jsonschema spends seconds on its grammar, which no notebook's schema needs.
SLOW_AND_UNUSED = "rfc3987_syntax"

CHAPTERS: dict[str, dict] = {
    Path(page["file"]).name: page
    for part in yaml.safe_load((SOURCES / "_toc.yml").read_text())["parts"]
    for page in part["chapters"]
    if page["file"].startswith("notebooks/")
}
BENCHMARK = [name for name, page in CHAPTERS.items() if not page.get("optional")]
