"""What a chapter shows besides figures: computed sentences, tables and sliders."""

import lazy_loader

_PUBLIC = {
    "across_chapters": ["show_replication", "show_transfer", "show_adapted", "show_site_scores",
                        "show_pooled", "show_refusals", "show_conclusions"],
    "ground_summary": ["show_common_ground"],
    "contest": ["show_contest"],
    "display": ["begin", "say", "warn", "show_cohort", "show_confounds",
                "show_findings", "show_scores", "show_sliders", "show_table", "show_verdicts",
                "parse_list", "parse_switch", "with_interval"],
    "group_displays": ["show_quantities", "show_effects", "show_effect_check",
                       "show_spectral_changes", "show_effect_maps"],
}  # fmt: skip
__getattr__, __dir__, __all__ = lazy_loader.attach(__name__, submod_attrs=_PUBLIC)
