"""Recovery, reliability, geometry and speed. Arrays go in, and tables come out."""

import lazy_loader

_PUBLIC = {
    "effects": ["group_effects", "channel_effects"],
    "geometry": ["preservation", "standardise"],
    "identifiability": ["recovery", "measured_recovery", "hopf_recovery", "stiffness",
                        "hopf_stiffness", "identifiability_table", "recovery_spectra"],
    "quality": ["intraclass_correlation"],
    "speed": ["baseline_fit", "race"],
}  # fmt: skip
__getattr__, __dir__, __all__ = lazy_loader.attach(__name__, submod_attrs=_PUBLIC)
