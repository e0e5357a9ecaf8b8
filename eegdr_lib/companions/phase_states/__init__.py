"""An autoencoder of multichannel phase, to find recurring states (Furman)."""

import lazy_loader

from eegdr_lib.companions.common import against_controls, hold_out, umap_embedding
from eegdr_lib.companions.paired import paired_scores

_PUBLIC = {
    "phase_analysis": ["angular_distances", "state_contrast", "paired_ratios", "rank_segments"],
    "phase_network": ["encode_phases", "project_phases"],
    "phase_report": ["show_best_segments", "say_state_contrast", "phase_rows"],
    "phases": ["load_chunks", "simulate_chunks"],
}
__getattr__, __dir__, __all__ = lazy_loader.attach(__name__, submod_attrs=_PUBLIC)
__all__ += ["against_controls", "hold_out", "paired_scores", "umap_embedding"]
