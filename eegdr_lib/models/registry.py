"""The dynamical models by name."""

from typing import Any

from eegdr_lib.errors import require_choice
from eegdr_lib.models.base import BrainModel
from eegdr_lib.models.corticothalamic import Corticothalamic
from eegdr_lib.models.jansen_rit import JansenRit
from eegdr_lib.models.wong_wang import WongWang
from eegdr_lib.models.wong_wang_euler import WongWangEuler
from eegdr_lib.parameters import parse_ranges

MODELS: dict[str, type[BrainModel]] = {
    "ctm": Corticothalamic,
    "jansen_rit": JansenRit,
    "wong_wang": WongWang,
    "wong_wang_euler": WongWangEuler,
}


def get_model(name: str, bounds: Any = None) -> Any:
    """The model "ctm", "jansen_rit" or "wong_wang"; `bounds` maps parameters to (low, high)."""
    require_choice("model", name, MODELS)
    return MODELS[name](bounds)


def own_bounds(name: str, bounds: Any) -> dict[str, tuple[float, float]]:
    """The model's share of `bounds`. One setting serves all, as no two name a parameter alike."""
    given = parse_ranges("bounds", bounds)
    known = dict.fromkeys(p.name for model in MODELS.values() for p in model.parameters)
    for parameter in given:
        require_choice("model parameter", parameter, known)
    return {p.name: given[p.name] for p in MODELS[name].parameters if p.name in given}
