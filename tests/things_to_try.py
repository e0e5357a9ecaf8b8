"""Reads the section "Things to try" of a chapter, so that tests try what readers are told to.

Each item of that list sets one or more of the chapter's parameters, written as `name = value`.
"""

import ast
import re

from eegdr_lib.building import notebooks


def items(chapter, lacking=()):
    """The text of each item, in the chapter for a study that is `lacking` these traits."""
    cells = notebooks.original(chapter, lacking).cells
    text = "\n\n".join(cell.source for cell in cells if cell.cell_type == "markdown")
    sections = re.findall(r"(?ms)^## Things to try$(.*?)(?=^##|\Z)", text)
    assert len(sections) == 1, f"{chapter} has {len(sections)} sections of things to try"
    return re.sub(r"\n +", " ", sections[0]).split("\n- ")[1:]


def settings_in(text):
    assignments = re.findall(r"`(\w+) = ([^`]+)`", text)
    return {name: ast.literal_eval(value) for name, value in assignments}


def suggestions(chapter, lacking=()):
    """The value of each parameter that an item sets."""
    return settings_in(" ".join(items(chapter, lacking)))


def as_options(chapter, lacking=()):
    """All suggestions as options of `eegdr run`."""
    options = []
    for name, value in suggestions(chapter, lacking).items():
        options += ["-p", name, value if isinstance(value, str) else repr(value)]
    return options
