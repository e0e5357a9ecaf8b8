"""Every built-in method by name.

A name that ends in `_avg` encodes the spectrum averaged over channels, and one in `_pc` encodes the
spectrum per channel. A method's class is imported only when the method is made, so that reading
this list does not load torch or Numba.
"""

from dataclasses import dataclass, field
from importlib import import_module
from typing import TYPE_CHECKING

from eegdr_lib.core.errors import require_choice
from eegdr_lib.core.parsing import parse_switch

if TYPE_CHECKING:
    from eegdr_lib.methods.interface import Method

GROUPS = ("small", "medium")  # Heiler's weight classes: the averaged spectrum, or every channel


@dataclass(frozen=True)
class Entry:
    target: str  # "module:Class" within eegdr_lib
    family: str  # the kind of method, such as "brain model"
    chapter: str  # the chapter of the book that presents it
    group: str = "medium"  # one of GROUPS
    settings: dict[str, object] = field(default_factory=dict)
    needs: str = ""  # a trait of `study.traits`; a study without it leaves the method out


def _avg_and_pc(
    stem: str, target: str, family: str, chapter: str, **settings: object
) -> dict[str, Entry]:
    per_channel = {**settings, "per_channel": True}
    return {
        f"{stem}_avg": Entry(target, family, chapter, "small", settings),
        f"{stem}_pc": Entry(target, family, chapter, "medium", per_channel, needs="channels"),
    }


def _of_signals(target: str, family: str, needs: str = "signals") -> Entry:
    return Entry(target, family, "baselines", needs=needs)


_FIT = "methods.brain:ModelFit"
_MODEL = "brain model"
_HYBRID = "hybrid"
_LEARNED = "data-driven"
_CRAFTED = "hand-crafted"
BENCHMARK = {
    **_avg_and_pc("ctm_cma", _FIT, _MODEL, "corticothalamic", model="ctm"),
    **_avg_and_pc("ctm_lm", _FIT, _MODEL, "corticothalamic", model="ctm", optimiser="lm"),
    **_avg_and_pc("ctm_post", "methods.brain:PosteriorMean", _MODEL, "corticothalamic"),
    **_avg_and_pc("ctm_nn", "methods.amortised:AmortisedFit", _HYBRID, "amortised"),
    **_avg_and_pc("jr", _FIT, _MODEL, "jansen_rit", model="jansen_rit"),
    **_avg_and_pc("wong_wang", _FIT, _MODEL, "wong_wang", model="wong_wang"),
    **_avg_and_pc("hopf", "methods.brain:HopfFit", _MODEL, "hopf"),
    # It trains nothing, but `passes` is among the settings by which its stored fits are known.
    **_avg_and_pc("ctm_map", "methods.brain:MeasuredFit", _MODEL, "measured", passes=25),
    **_avg_and_pc(
        "ctm_npe", "methods.brain:MeasuredFit", _HYBRID, "measured", estimator="posterior"
    ),
    **_avg_and_pc("pca", "methods.pca:SpectralPca", _LEARNED, "baselines"),
    **_avg_and_pc("psd_ae", "methods.psd_autoencoder:PsdAutoencoder", _LEARNED, "baselines"),
    "eegnet": _of_signals("methods.eegnet:EegNet", _LEARNED),
    "riemann": _of_signals("methods.features:Riemann", _LEARNED),
    "c22": _of_signals("methods.features:Catch22", _CRAFTED),
    **_avg_and_pc("bandpower", "methods.features:BandPower", _CRAFTED, "baselines"),
    "specparam_avg": Entry("methods.features:Specparam", _CRAFTED, "baselines", "small"),
}
# Compared only when asked for by name.
COMPANIONS = {
    "vaeeg": _of_signals("companions.seizure_vae.vae_method:Vaeeg", _LEARNED),
    "phase_ae": _of_signals("companions.phase_states.phase_method:PhaseAutoencoder", _LEARNED),
    "lfads": _of_signals("companions.lfads.lfads_method:LfadsFactors", _LEARNED),
    "vq_codes": _of_signals("companions.vqgan.vq_method:VqCodes", _LEARNED, "usual-epochs"),
}
# Methods that only describe the shape of a log-z spectrum. To judge their fit in decibels, they may
# borrow the mean and deviation of the observed log spectrum, as two more parameters. A physical
# model may not, since the deviation would act as a free exponent.
DESCRIPTIVE = ("hopf", "pca", "psd_ae", "specparam")
METHODS = BENCHMARK | COMPANIONS
MEASURED = "ctm_map_avg"  # the fit whose parameters are compared between groups
COMPARED_BY_DEFAULT = ("ctm_npe_avg", "ctm_map_avg", "pca_avg", "bandpower_avg", "specparam_avg")
AGE_SEX = "age_sex"
CONSTANT = "constant"
CONTROLS = (AGE_SEX, CONSTANT)  # scored as methods are, without any EEG


def make_method(name: str, **settings: object) -> "Method":
    """A built-in method as an unfitted scikit-learn transformer.

    Parameters
    ----------
    name : str
        Such as "ctm_cma_avg".
    **settings
        Any that its `get_params()` shows.

    Returns
    -------
    transformer
        Spectral methods take linear power (epoch, channel, freq), and `_avg` ones also
        (epoch, freq), on `FREQS` unless you set `freqs`. The others take volts
        (epoch, channel, time) at 128 Hz.
        Pass `fit(X, groups=subjects)` to a network, so that it stops on other subjects
        than it trains on. `encode(X)` gives the latents with their names and R².
    """
    require_choice("method", name, METHODS)
    entry = METHODS[name]
    module, class_name = entry.target.split(":")
    method_class = getattr(import_module(f"eegdr_lib.{module}"), class_name)
    method = method_class(**entry.settings)
    for setting, value in settings.items():
        require_choice(f"{name} setting", setting, method.get_params())
        if isinstance(getattr(method, setting), bool):
            settings[setting] = parse_switch(setting, value)
    return method.set_params(**settings)
