"""Names for people: what figures, tables and sentences call a method, a parameter or a contrast.

Files and programs use code names, such as `ctm_npe_avg` and `t0`. A name that is not known here,
such as that of a user's own method, is shown as it is.
"""

import re
from collections.abc import Sequence

from eegdr_lib.methods.registry import METHODS

_METHODS = {
    "ctm_cma": "corticothalamic, CMA-ES",
    "ctm_lm": "corticothalamic, least squares",
    "ctm_post": "corticothalamic, mean of fits",
    "ctm_nn": "corticothalamic, network",
    "ctm_map": "corticothalamic, best fit",
    "ctm_npe": "corticothalamic, posterior",
    "jr": "Jansen-Rit",
    "wong_wang": "Wong-Wang",
    "hopf": "Hopf",
    "pca": "PCA",
    "psd_ae": "spectral autoencoder",
    "eegnet": "EEGNet autoencoder",
    "riemann": "covariances",
    "c22": "catch22",
    "bandpower": "band power",
    "specparam": "specparam",
    "vaeeg": "VAEEG",
    "phase_ae": "phase autoencoder",
    "lfads": "LFADS",
    "vq_codes": "VQ-GAN codes",
    "age_sex": "demographics alone",
    "constant": "constant guess",
    "mean_spectrum": "mean spectrum",
    "mean_spectrum_pc": "mean spectrum, per channel",
}
# The corticothalamic model's parameters, the measurement's terms and the spectrum's plain features.
_QUANTITIES = {
    "t0": "delay",
    "alpha": "decay rate",
    "beta": "rise rate",
    "X": "cortical loop",
    "Y": "corticothalamic loop",
    "Z": "thalamic loop",
    "G_ee": "cortical excitation",
    "G_ei": "cortical inhibition",
    "G_ese": "relay gain",
    "G_esre": "reticular gain",
    "G_srs": "thalamic gain",
    "gain": "overall power",
    "muscle": "muscle",
    "floor": "noise floor",
    "corner": "low-pass corner",
    "order": "low-pass order",
    "slow": "high-pass corner",
    "peak_hz": "alpha peak",
    "peak_db": "peak height",
    "slope": "spectral slope",
    "theta_alpha": "theta/alpha ratio",
}
_NUISANCES = {
    "high_frequency_power": "power above 35 Hz",
    "high_frequency_share": "share of power above 35 Hz",
    "mains_noise": "mains noise",
    "sampling_rate": "sampling rate",
    "channel_set": "set of channels",
    "length": "length of the recording",
    "epochs_rejected": "share of epochs rejected",
}
_YES = ("yes", "true")
_NO = ("no", "false")
_NUMBER = re.compile(r"-?[\d.]+")


def method_title(method: str) -> str:
    """What a method is called on a page, such as "corticothalamic, posterior".

    Parameters
    ----------
    method : str
        Its code name, such as "ctm_npe_avg".
    """
    if method in _METHODS or method not in METHODS:
        return _METHODS.get(method, method)
    stem, _, view = method.rpartition("_")
    return f"{_METHODS[stem]}, per channel" if view == "pc" else _METHODS[stem]


def quantity_title(quantity: str) -> str:
    """What a corticothalamic parameter or a term of the measurement is called, such as "delay".

    Parameters
    ----------
    quantity : str
        Its code name, such as "t0".
    """
    return _QUANTITIES.get(quantity, quantity)


def quantity_titles(quantities: Sequence[str]) -> list[str]:
    """Titles for names that stand together, and may not be the corticothalamic model's.

    Beside a name that is not ours, such as "theta", a plain word such as "alpha" or "X" may be a
    band or another model's parameter, and stays as it is.
    """
    are_all_ours = set(quantities) <= {*_QUANTITIES, *_QUANTITIES.values(), ""}
    return [
        quantity_title(name) if are_all_ours or not name.isalpha() else name for name in quantities
    ]


def with_code_name(title: str, code_name: str) -> str:
    """Such as "delay (t0)"; or just "muscle", where the two are the same."""
    return title if title == code_name else f"{title} ({code_name})"


def nuisance_title(nuisance: str) -> str:
    """What a nuisance is called, such as "power above 35 Hz".

    Parameters
    ----------
    nuisance : str
        Its code name, as in confounds.csv.
    """
    return _NUISANCES.get(nuisance, nuisance)


def class_title(task: str, name: str) -> str:
    """What a class is called: "yes" and "no" become "dementia" and "no dementia".

    A number does not tell what it stands for, so "1" becomes "dementia 1".

    Parameters
    ----------
    task, name : str
    """
    name = str(name)
    if not task:
        return name
    if name.lower() in _YES:
        return task
    if name.lower() in _NO:
        return f"no {task}"
    return f"{task} {name}" if _NUMBER.fullmatch(name) else name


def contrast_classes(contrast: str) -> list[str]:
    """The two classes of "b - a". Empty for a slope, or if a class has " - " in its own name."""
    classes = contrast.split(" - ")
    return classes if len(classes) == 2 else []


def readout_title(readout: str) -> str:
    return "MLP" if readout == "mlp" else readout


def contrast_title(task: str, contrast: str) -> str:
    """What a contrast is called: "yes - no" becomes "dementia against no dementia".

    Parameters
    ----------
    task, contrast : str
        As in groups.csv.
    """
    classes = contrast_classes(contrast)
    return " against ".join(class_title(task, name) for name in classes) or contrast
