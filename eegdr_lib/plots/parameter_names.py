"""Names for people of each model's parameters, to stand beside their symbols.

A symbol such as `gamma` or `A` means different things in different models, so a name is looked up
by its model. The parameters of a user's own model keep the names that the user gave them.
"""

from eegdr_lib.models.brain_model import BrainModel, Parameter
from eegdr_lib.models.hopf import WIDTHS
from eegdr_lib.plots.names import quantity_title

# The Hopf model has these for each band. The limits are those of its sliders, in the alpha band.
HOPF_PARAMETERS = (
    Parameter("A", 0, 6, "z Hz²", "size"),
    Parameter("f0", 8, 13, "Hz", "centre"),
    Parameter("gamma", *WIDTHS, "Hz", "half width"),
    Parameter("baseline", -2, 2, "z", "baseline"),
)
_WONG_WANG = {
    "J": "self-excitation",
    "tau_s": "closing time",
    "gamma": "opening per spike",
    "I0": "background current",
    "sigma": "noise",
}
_BY_MODEL = {
    "jansen_rit": {
        "C1": "contacts",
        "A": "excitatory potential",
        "B": "inhibitory potential",
        "a": "excitatory rate",
        "b": "inhibitory rate",
        "G": "firing slope",
        "A·G·C1": "excitatory gain",
        "B·G·C1": "inhibitory gain",
    },
    "wong_wang": _WONG_WANG,
    "wong_wang_euler": _WONG_WANG,
}


def parameter_words(model: BrainModel, symbol: str) -> str:
    """Such as "delay". A parameter that has no such name keeps its symbol."""
    if model.name == "ctm":
        return quantity_title(symbol)
    return _BY_MODEL.get(model.name, {}).get(symbol, symbol)


def _joined(words: str, symbol: str, unit: str, separator: str) -> str:
    details = [] if words == symbol else [symbol]
    if unit:
        details.append(f"in {unit}")
    return f"{words}{separator}({', '.join(details)})" if details else words


def _hopf_title(name: str, separator: str) -> str:
    band, _, symbol = name.rpartition("_")
    for parameter in HOPF_PARAMETERS:
        if parameter.name == symbol:
            title = _joined(parameter.meaning, symbol, parameter.unit, separator)
            return f"{band}: {title}" if band else title
    return name


def parameter_title(model: BrainModel | None, name: str, separator: str = " ") -> str:
    """What a model's parameter is called, with its symbol and unit: "delay (t0, in s)".

    Parameters
    ----------
    model : BrainModel or None
        None is the Hopf model, whose parameters may start with their band, as "alpha_f0" does.
    name : str
        The parameter's symbol.
    separator : str
        What comes before the bracket. A line break suits a narrow panel.
    """
    if model is None:
        return _hopf_title(name, separator)
    units = {parameter.name: parameter.unit for parameter in model.parameters}
    return _joined(parameter_words(model, name), name, units.get(name, ""), separator)
