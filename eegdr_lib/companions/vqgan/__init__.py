"""Discrete codes and synthetic EEG (Upreti et al. 2025)."""

import lazy_loader

from eegdr_lib.companions.common import against_controls

_PUBLIC = {
    "experiment": ["fit_folds", "compare_generators", "predict_alpha_peak", "nearness",
                   "paired_generators", "variations", "export"],
    "augmenting": ["augmentation", "decoded_tasks"],
    "vqgan_report": ["show_shifts", "show_decoders", "say_augmentation", "vqgan_rows"],
    "green": ["wavelet_power"],
}  # fmt: skip
__getattr__, __dir__, __all__ = lazy_loader.attach(__name__, submod_attrs=_PUBLIC)
__all__ += ["against_controls"]
