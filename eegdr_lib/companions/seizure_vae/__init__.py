"""Autoencoders of single-channel, single-band seconds of EEG (Kamm 2025)."""

import lazy_loader

from eegdr_lib.companions.common import against_controls

_PUBLIC = {
    "band_means": ["paired_band_means"],
    "vae_analysis": ["Recipe", "encode_all", "middle", "reconstruction_table", "latent_table"],
    "segments": ["Preparation", "load_segments"],
    "seizure_report": ["show_segments", "show_by_band", "show_aucs", "show_autoencoder_tests",
                       "band_contest", "seizure_rows"],
    "simulated_seizures": ["write_seizure_tree"],
}  # fmt: skip
__getattr__, __dir__, __all__ = lazy_loader.attach(__name__, submod_attrs=_PUBLIC)
__all__ += ["against_controls"]
