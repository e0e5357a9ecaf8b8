"""Evaluation applied to a study: per method and fold, in parallel, and cached."""

import lazy_loader

_PUBLIC = {
    "publishing": ["publish", "data_dictionary"],
    "comparison": ["compared_methods", "score_methods", "compare_pairs", "recording_scores",
                   "recording_spectra", "channel_spectra", "nuisances", "screen_confounds",
                   "choose_readouts"],
    "latent_metrics": ["quality_table", "similarity_table", "variances", "hsic_matrices"],
    "fit_summaries": ["fit_table", "typical_fit"],
    "model_fits": ["fit_quality", "recording_terms", "peak_bands"],
    "interpretation": ["interpretable", "with_verdicts", "findings", "groups_to_show"],
    "score_parts": ["spectrum_parts", "source_table", "residual_effects"],
    "group_tables": ["effect_to_check", "rows_of_effect", "group_spectra_table"],
    "covariates": ["choose_covariates"],
    "measured_fits": ["ensure_measured", "refit"],
    "autoreject_check": ["compare_rejection"],
    "spectral_meaning": ["in_the_spectrum"],
    "remembering": ["remembered"],
    "robustness": ["robustness_table", "methods_to_disturb", "first_fold_encoder",
                   "first_fold_shift"],
    "shown_steps": ["check_shown_steps"],
    "worked_fold": ["example_method", "example_fold", "fold_score"],
    "verdicts": ["verdict_table"],
    "replication": ["replication_table"],
    "transfer": ["transfer_table", "adapted_transfer_table", "transfer_example", "site_scores"],
    "pooled": ["pooled_table"],
    "common_ground": ["make_common_ground", "sites_of", "source_epochs"],
}  # fmt: skip
__getattr__, __dir__, __all__ = lazy_loader.attach(__name__, submod_attrs=_PUBLIC)
