"""What a chapter shows besides figures: computed sentences, tables and sliders."""

import lazy_loader

_PUBLIC = {
    "contest": ["show_contest", "show_measures", "warn_of_unknown_people"],
    "model_pages": ["show_model_parameters", "show_low_passed", "show_race"],
    "reach": ["show_cross_check", "warn_unused"],
    "display": ["begin", "say", "warn", "show_cohort", "show_confounds",
                "show_findings", "show_scores", "show_sliders", "show_table", "show_verdicts",
                "parse_list", "parse_switch", "with_interval"],
}  # fmt: skip
__getattr__, __dir__, __all__ = lazy_loader.attach(__name__, submod_attrs=_PUBLIC)
