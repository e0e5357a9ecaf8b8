"""Reads the section "Things to try" of a chapter, so that tests try what readers are told to.

Each item of that list sets one or more of the chapter's parameters, written as `name = value`.
"""

import ast
import re

from helpers import ROOT

from eegdr_lib.building.chapters import CHAPTERS


def items(chapter):
    """The text of each item."""
    source = CHAPTERS[chapter].get("source", chapter)
    text = (ROOT / f"notebooks/{source}.py").read_text()
    section = re.search(r"(?ms)^# ## Things to try$(.*?)(?=^# ##|^# %%|\Z)", text)
    assert section, f"{chapter} has no things to try"
    return re.sub(r"\n# +(?![ -])", " ", section[1]).split("\n# - ")[1:]


def suggestions(chapter):
    """The value of each parameter that an item sets."""
    assignments = re.findall(r"`(\w+) = ([^`]+)`", " ".join(items(chapter)))
    return {name: ast.literal_eval(value) for name, value in assignments}


def as_options(chapter):
    """All suggestions as options of `eegdr run`."""
    options = []
    for name, value in suggestions(chapter).items():
        options += ["-p", name, value if isinstance(value, str) else repr(value)]
    return options
