"""Comparisons of simulated sites, for tests."""

import numpy as np
import pandas as pd

from eegdr_lib import Study, results
from eegdr_lib.methods.registry import COMPARED_BY_DEFAULT
from eegdr_lib.study.settings import Settings


def simulated_comparison(
    folder, psd_by_site, freqs, labels_by_site, methods=COMPARED_BY_DEFAULT, channels=None, **ground
):
    """A comparison in `folder` that has its spectra, and no latents or chapters yet.

    For each site, psd is power in µV²/Hz (row, freq) or (row, channel, freq), and labels is a table
    with a row for each and the column `subject`. The sites become studies beside `folder`. The band
    is all of `freqs`, unless `ground` has another. It may also have `same`.
    """
    studies = []
    for name, psd in psd_by_site.items():
        path = folder.with_name(f"{folder.name}-sites") / name
        labels = pd.DataFrame(labels_by_site[name])
        Study.from_spectra(path, psd, freqs, labels, channels, "linear,uV^2/Hz")
        studies.append(str(path))
    Settings(compared=studies, methods=list(methods), location=str(folder)).save(folder)
    study = Study(folder)
    whole_band = np.clip([freqs[0], freqs[-1]], 1, 45).tolist()
    results.make_common_ground(study, **{"band": whole_band} | ground)
    return study
