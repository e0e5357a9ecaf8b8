"""What a chapter shows besides figures: computed sentences, tables and sliders."""

import lazy_loader

_PUBLIC = {
    "confound_text": ["show_nuisances", "show_strongest_nuisances", "show_sources",
                      "show_residual_differences"],
    "across_chapters": ["show_replication", "show_transfer", "show_adapted", "show_site_scores",
                        "show_pooled", "show_refusals", "show_conclusions"],
    "ground_summary": ["show_common_ground"],
    "contest": ["show_contest", "show_measures", "warn_of_unknown_people"],
    "model_pages": ["show_model_parameters", "show_low_passed", "show_race"],
    "unused_settings": ["warn_unused"],
    "cohort_facts": ["show_reading", "show_tasks", "show_dropped", "show_rejections",
                     "show_checked_steps"],
    "method_comparison": ["show_search", "show_pairs", "show_redrawing",
                          "show_other_metrics", "show_above_chance", "show_leaders",
                          "show_autoencoders", "show_baselines"],
    "recoverable": ["show_interpretable", "show_trade_offs"],
    "steadiness": ["show_undisturbed", "show_losses", "show_steadiest"],
    "worked_cases": ["show_against_library", "show_fold_score"],
    "display": ["begin", "say", "warn", "show_cohort", "show_confounds",
                "show_findings", "show_scores", "show_sliders", "show_table", "show_verdicts",
                "parse_list", "parse_switch", "with_interval"],
    "group_displays": ["show_quantities", "show_effects", "show_effect_check",
                       "show_spectral_changes", "show_effect_maps"],
}  # fmt: skip
__getattr__, __dir__, __all__ = lazy_loader.attach(__name__, submod_attrs=_PUBLIC)
