"""Figures of the chapter `baselines`: what PCA and the autoencoders have learned."""

from collections.abc import Mapping

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from eegdr_lib.plots.style import DATA, FIT, FREQUENCY, LOG_Z, Canvas, finish, panels

_COMPONENTS_SHOWN = 4
_COMPONENTS_COUNTED = 30


def component_shapes(store: xr.Dataset, fig: Canvas = None) -> Figure:
    """PCA's first components in the first fold, and the variance that so many explain.

    Parameters
    ----------
    store : xarray.Dataset
        The latents of "pca_avg" or "pca_pc".
    fig : Figure, SubFigure or None
        Where to draw; by default a new figure.

    Returns
    -------
    Figure
    """
    components = store["components"].values[0]
    shares = store["explained_variance"].values[0, :_COMPONENTS_COUNTED].cumsum()
    figure, (left, right) = panels(2, 2, 2.6, fig)
    for number, component in enumerate(components[:_COMPONENTS_SHOWN], start=1):
        left.plot(store["freq"], component, label=f"component {number}")
    left.set(xlabel=FREQUENCY, ylabel="Weight")
    figure.legend(loc="outside upper left", ncols=_COMPONENTS_SHOWN)
    right.plot(np.arange(1, len(shares) + 1), shares, color=DATA)
    right.axvline(len(components), color=DATA, linestyle=":")
    right.set(xlabel="Number of components", ylabel="Share of the variance")
    return figure


def rebuilt_spectra(
    stores: Mapping[str, xr.Dataset], freqs: np.ndarray, fig: Canvas = None
) -> Figure:
    """For each autoencoder, a held-out spectrum of the first fold, and what it makes of that.

    Parameters
    ----------
    stores : {title: xarray.Dataset}
        The latents of the spectral autoencoder, of EEGNet, or of both.
    freqs : ndarray
        As `study.freqs`.
    fig : Figure, SubFigure or None
        Where to draw; by default a new figure.

    Returns
    -------
    Figure
    """
    figure, axes = panels(len(stores), 2, 2.3, fig)
    for axis, (title, store) in zip(axes, stores.items()):
        examples = store[["original", "rebuilt"]].isel(fold=0).sel(freq=freqs)
        axis.plot(freqs, examples["original"][0], color=DATA, linewidth=0.9, label="held out")
        axis.plot(freqs, examples["rebuilt"][0], color=FIT, label="rebuilt")
        reads_spectra = "per_channel" in store.attrs["settings"]
        axis.set(title=title, ylabel=LOG_Z if reads_spectra else "Linear power (z)")
    return finish(figure, axes, FREQUENCY)
