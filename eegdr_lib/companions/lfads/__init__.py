"""Latent factor analysis via dynamical systems, for event-related EEG (Turco and Houghton)."""

import lazy_loader

from eegdr_lib.companions.common import against_controls, hold_out
from eegdr_lib.companions.paired import paired_scores

_PUBLIC = {
    "lfads_analysis": ["align", "linear_estimates", "linear_recovery", "condition_tests", "decode",
                       "predict_conditions", "paired_f1", "paired_reconstruction"],
    "lfads_network": ["NOISY_LORENZ", "REAL", "fit_lfads", "infer"],
    "lfads_report": ["show_recovery", "show_decoding", "lfads_rows"],
    "trials": ["load_trials", "lorenz_trials"],
}  # fmt: skip
__getattr__, __dir__, __all__ = lazy_loader.attach(__name__, submod_attrs=_PUBLIC)
__all__ += ["against_controls", "hold_out", "paired_scores"]
