"""Figures in one style. Each takes `fig=`, a figure or subfigure to draw in, and returns it."""

import lazy_loader

_PUBLIC = {
    "basic": ["curves", "spectra", "scatter", "traces", "matrices", "topomaps", "histograms"],
    "fits": ["example_fits", "measured_fits", "parameter_sweeps", "parameters_by_label",
             "scalp_maps", "scatter_pairs", "training_curves", "values_by_label"],
    "parameter_names": ["parameter_title"],
    "companion_names": ["companion_title"],
    "racing": ["race_rates"],
    "forests": ["replication_forest", "transfer_scores", "pooled_forest"],
    "groups": ["effects", "effect_maps", "stability_space", "time_course"],
    "overview": ["group_fits", "model_against_pca"],
    "benchmark": ["dots", "leaderboard", "quality_dots", "variance_profiles", "similarity_matrices",
                "verdict", "dependence_maps"],
    "baseline_figures": ["component_shapes"],
    "cleaning_figures": ["largest_change", "removed_maps", "kept_and_dropped"],
    "recovery_figures": ["recovered_parameters", "stiffness_of_fit", "temperature_criteria"],
    "shifts": ["latent_shifts"],
    "names": ["method_title", "quantity_title", "class_title", "contrast_title", "nuisance_title"],
    "trust": ["class_spectra", "nuisance_scores", "stiff_directions", "nuisance_removal",
              "source_scores", "residual_differences"],
}  # fmt: skip
__getattr__, __dir__, __all__ = lazy_loader.attach(__name__, submod_attrs=_PUBLIC)
