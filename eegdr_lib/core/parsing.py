"""Read notebook parameters that may arrive as text.

papermill, which runs the chapters, passes a list or mapping from the command line as a string.
Each function here accepts either that string or the Python value.
"""

import ast
import math
from collections.abc import Mapping, Sequence
from typing import Any

import yaml

from eegdr_lib.core.errors import InputError

Ranges = Mapping[str, Sequence[float]] | str | None  # names to (low, high), or that as text
WORDS = {"true": True, "false": False, "none": None}  # as values of -p, in any case


def parse(value: object) -> Any:
    """Read Python, JSON or YAML notation. Anything that is not a string passes through."""
    if not isinstance(value, str):
        return value
    try:
        return ast.literal_eval(value)
    except (ValueError, SyntaxError):
        try:
            return yaml.safe_load(value)
        except yaml.YAMLError as error:
            raise InputError(f"Cannot read {value!r} as a number, list or mapping.") from error


def parse_switch(name: str, value: object) -> bool:
    """A notebook parameter as a truth value. To papermill "false" is text, and so true.

    Parameters
    ----------
    name : str
        For the error message.
    value : bool or str

    Returns
    -------
    bool
    """
    parsed = parse(value)
    if parsed not in (True, False):
        raise InputError(f"{name} must be true or false, got {value!r}.")
    return bool(parsed)


def parse_list(value: object) -> list[Any]:
    """A notebook parameter as a list.

    Parameters
    ----------
    value : object
        A list, "[a, b]", "a,b" or one value. None gives an empty list.

    Returns
    -------
    list
    """
    parsed = parse(value)
    if isinstance(parsed, str):
        return [part.strip() for part in parsed.split(",") if part.strip()]
    if isinstance(parsed, list | tuple):
        return list(parsed)
    return [] if parsed is None else [parsed]


def parse_band(value: object) -> tuple[float, float] | None:
    """The lowest and highest frequency in Hz, from "2,30", "2-30" or a pair. None stays None."""
    ends = parse_list(value.replace("-", ",") if isinstance(value, str) else value)
    if not ends or ends in (["none"], ["None"]):
        return None
    advice = f"band must be two rising frequencies in Hz, such as 2,30, got {value!r}."
    try:
        low, high = map(float, ends)
    except (TypeError, ValueError) as error:
        raise InputError(advice) from error
    if not 0 <= low < high < math.inf:
        raise InputError(advice)
    return low, high


def parse_ranges(name: str, value: object) -> dict[str, tuple[float, float]]:
    """A mapping of names to (low, high), such as parameter bounds or frequency bands."""
    parsed = parse(value) or {}
    try:
        ranges = {str(key): (float(low), float(high)) for key, (low, high) in parsed.items()}
    except (AttributeError, TypeError, ValueError) as error:
        raise InputError(f"{name} must look like {{name: [low, high]}}, got {value!r}.") from error
    for key, (low, high) in ranges.items():
        if not -math.inf < low < high < math.inf:
            raise InputError(f"{name}: {key} needs finite low < high, got [{low:g}, {high:g}].")
    return ranges
