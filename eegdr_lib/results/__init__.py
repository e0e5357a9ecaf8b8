"""Evaluation applied to a study: per method and fold, in parallel, and cached."""

import lazy_loader

_PUBLIC = {
    "cache": ["publish"],
    "comparison": ["compared_methods", "score_methods", "compare_pairs", "recording_scores",
                   "recording_spectra", "channel_spectra", "nuisances", "screen_confounds"],
    "latent_metrics": ["quality_table", "similarity_table", "variances", "hsic_matrices",
                       "fit_table", "typical_fit"],
    "interpretation": ["interpretable", "with_verdicts", "findings", "groups_to_show"],
    "parameters": ["data_dictionary", "choose_covariates", "ensure_measured", "refit"],
    "readouts": ["choose_readouts"],
    "rejection": ["compare_rejection"],
    "robustness": ["robustness_table"],
    "verdicts": ["verdict_table"],
}  # fmt: skip
__getattr__, __dir__, __all__ = lazy_loader.attach(__name__, submod_attrs=_PUBLIC)
