"""What `eegdr compare` asks for, and its checks before anything is written.

A comparison is a study whose settings name other studies. It runs as any study does, but its
chapters are those that _toc.yml marks `compares`. `eegdr run` on it repeats the comparison.
"""

import os
from argparse import Namespace
from dataclasses import replace
from inspect import signature
from pathlib import Path

from eegdr_lib.core.errors import InputError
from eegdr_lib.core.progress import tell
from eegdr_lib.methods.registry import BENCHMARK, COMPARED_BY_DEFAULT, METHODS
from eegdr_lib.store.datasets import store_attributes
from eegdr_lib.store.files import SETTINGS_FILE
from eegdr_lib.study.compared_studies import (
    compared_studies,
    edited_sources_warning,
    ground_changes,
)
from eegdr_lib.study.matched_sites import match_sites
from eegdr_lib.study.settings import Settings

GROUND = "common_ground"  # the chapter that makes a comparison's epochs


def _studies_to_compare(options: Namespace, folder: Path) -> list[str]:
    if options.by and len(options.studies) > 1:
        raise InputError("--by compares the sites of one study. Give one study, or no --by.")
    if not options.by and len(options.studies) == 1:
        raise InputError("Give two or more studies, or one with --by and the label of its sites.")
    # Not resolved, since a study is named by its folder, and a link keeps its own name.
    studies = [os.path.abspath(study.expanduser()) for study in options.studies]  # noqa: PTH100
    for study in studies:
        if folder.is_relative_to(Path(study).resolve()):
            raise InputError(
                f"--out {folder} lies in the study {study}, which is only to be read. Give a "
                "folder outside it."
            )
    return studies


def _methods_to_compare(names: list[str]) -> list[str]:
    of_spectra = [name for name, entry in METHODS.items() if entry.needs in ("", "channels")]
    if refused := [name for name in names if name not in (*of_spectra, "all")]:
        raise InputError(
            f"A comparison holds spectra, so it cannot use {', '.join(refused)}, which would need "
            f"signals. Choose from: {', '.join(of_spectra)}."
        )
    wanted = [*names, *(BENCHMARK if "all" in names else ())]
    return [name for name in of_spectra if name in wanted]


def comparison_settings(before: Settings, options: Namespace, folder: Path) -> Settings:
    """`eegdr compare` for a whole book starts from the default tasks and methods.

    With --chapters, or through `eegdr run`, a comparison keeps those that it has.
    """
    if options.data is not None or options.labels:
        raise InputError(
            f"{folder} is a comparison, so it takes no --data or --labels. Give another --out."
        )
    settings = replace(before)
    if options.command == "compare":
        settings.compared, settings.by = _studies_to_compare(options, folder), options.by or ""
        if (folder / SETTINGS_FILE).exists() and not before.compared:
            raise InputError(f"{folder} is a study, and not a comparison. Give another --out.")
        if not options.chapters or settings != before:
            settings.tasks, settings.methods = [], _methods_to_compare(list(COMPARED_BY_DEFAULT))
    if options.methods:
        settings.methods = _methods_to_compare(options.methods)
    return settings


def parameters_to_renew_ground(settings: Settings, folder: Path) -> dict[str, object] | None:
    """Those that it was last made with, if the common ground is absent or behind; or else None."""
    attributes = store_attributes(folder / "epochs.zarr")
    if not attributes:
        return {}
    before = Settings.load(folder)
    has_latents = (before.methods, before.seed) == (settings.methods, settings.seed)
    if has_latents and not ground_changes(folder, settings):
        return None
    defaults = {name: each.default for name, each in signature(match_sites).parameters.items()}
    given = attributes["settings"]
    return {name: value for name, value in given.items() if value != defaults[name]}


def check_comparison(
    settings: Settings, folder: Path, parameters: dict[str, object], is_edited: bool
) -> None:
    if is_edited:  # the chapter may have other settings than these
        compared_studies(settings)
    else:
        sites = match_sites(settings, **parameters).sites
        sizes = [f"{site.name} ({site.labels['subject'].nunique()} people)" for site in sites]
        tell(f"Comparing {', '.join(sizes)}.")
    if warning := edited_sources_warning(folder, settings):
        tell(warning)
