"""Runs the studies and comparisons that the page of findings is written from.

Each is an ordinary `eegdr` command, so a second call recomputes nothing but the chapter `speed`.
"""

import subprocess
import sys
from pathlib import Path

from method_tables import METHODS

_ONLY_EPOCHS = ["--chapters", "preprocessing", "-p", "compared_recordings", "0"]
_ONLY_GROUPS = ["--methods", "ctm_map_avg", "--chapters", "preprocessing,measured,groups"]
_ONLY_SOURCES = ["--methods", "ctm_map_avg,ctm_npe_avg,pca_avg"]
_ONLY_SOURCES += ["--chapters", "preprocessing,measured,baselines,results_small,confounds"]
_WITH_SPEED = ["--methods", ",".join(METHODS), "--force", "speed", "-p", "baseline_spectra", "16"]
STUDIES = {
    "florida": _ONLY_EPOCHS,
    "eegmat": _ONLY_EPOCHS,
    "depression": _ONLY_SOURCES,
    "children": _ONLY_GROUPS,
    "propofol": _ONLY_GROUPS,
    "dementia": _WITH_SPEED,
}
COMPARISONS = {
    "two_sites": ["dementia", "florida"],
    "four_studies": ["dementia", "florida", "depression", "eegmat"],
}


def _eegdr(*arguments: object) -> None:
    subprocess.run([sys.executable, "-m", "eegdr_lib", *map(str, arguments)], check=True)


def run_all(data: Path, studies: Path) -> None:
    """`data` has a folder for each cohort, and `studies` gets one for each study."""
    if missing := [name for name in STUDIES if not (data / name).is_dir()]:
        sys.exit(f"{data} lacks these cohorts: {', '.join(missing)}. See book/findings.md.")
    for name, options in STUDIES.items():
        _eegdr("run", "--data", data / name, "--out", studies / name, *options)
    for name, compared in COMPARISONS.items():
        _eegdr("compare", *(studies / study for study in compared), "--out", studies / name)
