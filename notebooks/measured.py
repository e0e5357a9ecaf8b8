# %% [markdown]
# # The spectrum that was measured
#
# The last chapters compared *shapes*, as {cite:t}`heiler2025` does. But do those parameters
# describe the recording? Here the corticothalamic model has to draw the spectrum as it is, at
# its own level, with separate terms for what is not brain.

# %% tags=["parameters"]
study = "study"  # the study folder
bounds = {}  # bounds to change, such as {"t0": [0.07, 0.12]}
fmin = 1.0  # Hz; limits for the fit, within the study's band
fmax = 45.0
posterior_passes = None  # to train the posterior's network; None: use the package's
task = None  # the label to show parameters by; None: the first with classes
device = "auto"  # "cpu" or "cuda"

# %% tags=["hide-input", "first-page"]
import math

import numpy as np
import pandas as pd
from sklearn.decomposition import PCA

from eegdr_lib import (
    fit_measured,
    fit_spectra,
    fitting_range,
    get_model,
    make_method,
    own_bounds,
    plots,
    results,
)
from eegdr_lib.page import begin, say, show_against_library, show_low_passed, show_table

study = begin(study)
fit_spectra = results.remembered(study, fit_spectra)  # for the next run of this chapter
fit_measured = results.remembered(study, fit_measured)

# %% [markdown]
# ## Why a fit of the shape misleads
#
# Z-scoring divides each log spectrum by its own spread, and dividing a logarithm is taking a root.
# So a fit of the shape compares the data with the model *raised to a free power*, $P^{\,k}$. Only
# $k = 1$ is the model. To see how far off that is, we fit the shapes of up to 400 epochs, and draw
# the fits in decibels.

# %%
bins = fitting_range(study.freqs, fmin, fmax)
freqs = study.freqs[bins]
held_out_epochs = np.flatnonzero(study.held_out.any(axis=0))
stride = math.ceil(len(held_out_epochs) / 400)
sample = held_out_epochs[::stride]
psd = study.epochs["psd"][sample].values.mean(axis=1, dtype=float)[:, bins]

shape_model = get_model("ctm", own_bounds("ctm", bounds))
shape_fit = fit_spectra(shape_model, psd, freqs, seed=study.seed, fmin=fmin, fmax=fmax)


# %%
def decibels(power):
    """From power as it is stored to decibels of `study.power_unit`."""
    return 10 * np.log10(1e12 * power)


def without_level(spectra_db):
    return spectra_db - spectra_db.mean(axis=1, keepdims=True)


data_db = decibels(psd)
shape_fit_db = without_level(decibels(shape_model.spectrum(shape_fit["theta"].values, freqs)))
k = data_db.std(axis=1) / shape_fit_db.std(axis=1)

tenth = len(psd) // 10
panels = {}
for rank, row in zip(["Low", "Middling", "High"], np.argsort(k)[[tenth, len(k) // 2, -1 - tenth]]):
    level = data_db[row].mean()
    panels[f"{rank}: k = {k[row]:.2f}"] = {
        "data": data_db[row],
        "the model": level + shape_fit_db[row],
        "the model to the power k": level + k[row] * shape_fit_db[row],
    }
plots.curves(freqs, panels, "Frequency (Hz)", "Power (dB)")

# %% [markdown]
# From here on, $R^2$ is the share of a spectrum's variance *in decibels* that a curve explains,
# once it has been shifted to the right level. Below 0, a flat line would do better.


# %%
def r2_in_decibels(fitted_db):
    return 1 - np.var(data_db - fitted_db, axis=1) / np.var(data_db, axis=1)


say(
    "The median *k* is **{k:.2f}**. These fits have a median R² of {shape:.2f} for the shape, and "
    "of **{drawn:.2f}** in decibels.",
    k=np.median(k),
    shape=float(shape_fit["r2"].median()),
    drawn=np.median(r2_in_decibels(shape_fit_db)),
)

# %% [markdown]
# ## A model of the measurement
#
# The electrode also picks up muscle {cite:p}`abeysuriya2016` and white noise, and the recorder
# filters the sum. With no terms of their own, those would be absorbed into "brain" parameters.
#
# $$
# \begin{aligned}
# S &= (\text{gain} \cdot P + \text{muscle} \cdot M + \text{floor}) \cdot LP \cdot HP, \\
# M &= \frac{4\, (f/40)^2}{\left(1 + (f/40)^2\right)^2}, \\
# LP &= \frac{1}{1 + (f/\text{corner})^{2\,\text{order}}}, \\
# HP &= \frac{1}{1 + (\text{slow}/f)^4}.
# \end{aligned}
# $$
#
# Here $P$ is the brain's spectrum and $M$ that of muscle. $LP$ is the low-pass filter, which cuts
# above its *corner*, the more steeply the higher its *order*. $HP$ is the high-pass filter, which
# cuts below the frequency *slow*. The *floor* is the white noise.
#
# The **best fit** (`ctm_map`) is the most probable set of all 14 numbers. It gives little weight to
# single frequencies that are far off, so that a narrow line does not steer it. It leans a little
# towards the middle of each range, which keeps a parameter off its limits where the spectrum says
# nothing about it. By default the delay is held to the 60 to 140 ms that a thalamus can have. Only
# the eight brain parameters are compared with other methods.

# %% tags=["first-page"]
measured_bounds = {"t0": (0.06, 0.14)} | own_bounds("ctm", bounds)
model = get_model("ctm", measured_bounds)

# %%
fit = fit_measured(model, psd, freqs, fmin=fmin, fmax=fmax)
fitted_db = decibels(fit["fitted"].values)
show_against_library(
    "The best fit's mean R²", r2_in_decibels(fitted_db).mean(), fit["r2"].values.mean()
)

worst_first = np.argsort(fit["r2"].values)
examples = {"Best": worst_first[-1], "Median": worst_first[len(psd) // 2], "Worst": worst_first[0]}
plots.measured_fits(fit, psd, examples, unit=study.power_unit)

# %% [markdown]
# The fit is brain, muscle and noise floor added up, and then filtered: where the dashed curve parts
# from it, a filter is at work. What the model lacks shows in the mean residual below. A hump is
# something that most spectra have and the model cannot draw.

# %%
residual_db = data_db - fitted_db
mean_and_quartiles = [residual_db.mean(axis=0), *np.percentile(residual_db, [25, 75], axis=0)]
panels = {"Mean, and middle half of the epochs": {"": mean_and_quartiles}}
figure = plots.curves(freqs, panels, "Frequency (Hz)", "Data − fit (dB)")
zero_line = figure.axes[0].axhline(0, color="black", linewidth=0.8)

# %% [markdown]
# ## Is that a good fit?
#
# All EEG spectra look alike, so a high $R^2$ is cheap. The simplest rival is other people's mean
# spectrum, shifted to the right level, which takes one number. Principal component analysis (PCA)
# of their spectra may use the level and up to 13 components: as many numbers as the best fit has in
# all. specparam {cite:p}`donoghue2020`, which draws peaks on a falling line, uses up to 14 too.

# %%
mean_spectrum_db = np.empty_like(psd)
pca_db = np.empty_like(psd)
for held_out in study.held_out:
    # A fold that holds out every epoch has no others to train on.
    training_epochs = np.flatnonzero(held_out if held_out.all() else ~held_out)
    stride = math.ceil(len(training_epochs) / 5000)
    training_psd = study.epochs["psd"][training_epochs[::stride]].values.mean(axis=1)
    training_db = without_level(decibels(training_psd[:, bins]))
    pca = PCA(min(13, *training_db.shape), svd_solver="full").fit(training_db)

    in_fold = held_out[sample]
    weights = (without_level(data_db[in_fold]) - pca.mean_) @ pca.components_.T
    mean_spectrum_db[in_fold] = pca.mean_
    pca_db[in_fold] = pca.mean_ + weights @ pca.components_

# %%
fit_specparam = results.remembered(study, make_method("specparam_avg", freqs=freqs).encode)
compared = [  # the name, how many numbers it uses, and the R² of each epoch
    ("mean spectrum", 1, r2_in_decibels(mean_spectrum_db)),
    ("corticothalamic, shape", 9, r2_in_decibels(shape_fit_db)),
    ("corticothalamic, best fit", 14, r2_in_decibels(fitted_db)),
    ("specparam", 14, fit_specparam(psd)["r2"].values),
    ("PCA", 1 + pca.n_components_, r2_in_decibels(pca_db)),
]
rows = [(name, size, r2.mean(), np.median(r2), np.percentile(r2, 5)) for name, size, r2 in compared]
table = pd.DataFrame(rows, columns=["fit", "numbers", "mean R²", "median", "5th percentile"])
show_table(table)

# %% [markdown]
# ## What else could the parameters be?
#
# Many brains give nearly the same spectrum. The **posterior** (`ctm_npe`) does not pick one. It
# says how probable each value of a parameter is, given the spectrum, and reports the mean. A neural
# network has learned this from simulated spectra, with random muscle, filters, noise and artefacts,
# and with a smooth random error for what the model lacks. No recording goes into that training, so
# eegdr comes with the network. With other `bounds`, with `posterior_passes`, or for a band that
# starts above 4 Hz or ends below 18 Hz, one is trained here instead, once for all your studies.
#
# Both ways give 90% intervals, which the chapter on identifiability tests. Both *flag* a spectrum
# that the model cannot explain: one that fits worse than 199 in 200 simulations do, that has 30% of
# its variance left beyond the noise, or whose muscle, noise or filters are out of range. Now we fit
# all epochs.

# %% tags=["first-page"]
settings = {"bounds": measured_bounds, "fmin": fmin, "fmax": fmax}
training = {"passes": posterior_passes, "device": device}
fits = {"ctm_map_avg": study.extract("ctm_map_avg", **settings)}
if study.wants("ctm_map_pc"):
    fits["ctm_map_pc"] = study.extract("ctm_map_pc", **settings)
for method in ("ctm_npe_avg", "ctm_npe_pc"):
    if study.wants(method):
        fits[method] = study.extract(method, **settings, **training)

# %%
quality = results.fit_quality(fits, model)
show_table(quality)
if posterior_passes and "ctm_npe_avg" in fits:
    curves = make_method("ctm_npe_avg", freqs=study.freqs, **settings, **training).curves()
    plots.training_curves({"The posterior's network, on simulated spectra": curves}, loss="Loss")

# %% [markdown]
# The posterior's mean is no best fit, so the curve that it draws may be further from the data. The
# figure shows each recording's parameters by label, and its title says which of the two ways gave
# them.

# %%
shown_method = "ctm_npe_avg" if "ctm_npe_avg" in fits else "ctm_map_avg"
figure = plots.parameters_by_label(study, fits[shown_method], model, task)
title = figure.suptitle(plots.method_title(shown_method))

# %% [markdown]
# ## Did the recorder cut into the band?
#
# If one group was recorded through another filter, a classifier can tell the groups apart with no
# help from the brain. We count a recording if its fitted low-pass has a corner inside the band and
# an order of 4 or more. A gentler slope cannot be told from the brain's own.

# %%
terms = results.recording_terms(study, fits["ctm_map_avg"])
is_filtered = (terms["corner"] < min(45, freqs[-1])) & (terms["order"] >= 4)
show_low_passed(study, terms[is_filtered])

# %% [markdown]
# ## What it shows

# %% tags=["hide-input"]
mean_r2 = table.set_index("fit")["mean R²"]
say(
    "In decibels, the best fit has a mean R² of **{measured:.2f}**, where the fit of the shape has "
    "{shape:.2f}, the mean spectrum {mean:.2f}, and PCA {pca:.2f}. The share of epochs that are "
    "flagged as beyond the model is {flagged:.1f}%.",
    measured=mean_r2["corticothalamic, best fit"],
    shape=mean_r2["corticothalamic, shape"],
    mean=mean_r2["mean spectrum"],
    pca=mean_r2["PCA"],
    flagged=quality.at["ctm_map_avg", "% flagged"],
)

# %% [markdown]
# ## Things to try
#
# - Set `fmax = 30`. Do the brain's parameters stay where they were when most of the muscle is left
#   out? They should, if the muscle term does its job.
# - Set `fmin = 3`, which leaves out most of what eyes and sweat add. Are fewer spectra flagged?

# %% [markdown]
# ## References
#
# The muscle term: {cite:t}`abeysuriya2016`. The model: {cite:t}`robinson2001`.
