"""Figures in one style. Each takes `fig=`, a figure or subfigure to draw in, and returns it."""

import lazy_loader

_PUBLIC = {
    "basic": ["curves", "spectra", "scatter", "traces", "matrices", "topomaps", "histograms"],
    "fits": ["example_fits", "measured_fits", "parameter_sweeps", "parameters_by_label",
             "scalp_maps", "scatter_pairs", "training_curves"],
    "forests": ["replication_forest", "transfer_scores", "pooled_forest"],
    "groups": ["effects", "effect_maps", "stability_space", "time_course"],
    "overview": ["group_fits", "model_against_pca"],
    "benchmark": ["dots", "leaderboard", "quality_dots", "variance_profiles", "similarity_matrices",
                "verdict"],
    "names": ["method_title", "quantity_title", "class_title", "contrast_title", "nuisance_title"],
    "trust": ["class_spectra", "nuisance_scores", "stiff_directions"],
}  # fmt: skip
__getattr__, __dir__, __all__ = lazy_loader.attach(__name__, submod_attrs=_PUBLIC)
