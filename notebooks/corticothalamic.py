# %% [markdown]
# # The corticothalamic model
#
# Can eight numbers, each with a physiological meaning, stand in for a whole spectrum? In the model
# of {cite:t}`robinson2001`, activity spreads over the cortex as damped waves, and travels to the
# thalamus and back. The delay of that loop sets the alpha rhythm.

# %% tags=["parameters"]
study = "study"  # the study folder
bounds = {}  # bounds to change, such as {"t0": [0.06, 0.14]}
fmin = 1.0  # Hz; limits for the fit, within the study's band
fmax = 45.0
optimiser = "cma"  # for the ctm_cma methods: "cma", or "pycma", the slow reference
compared_epochs = 6  # that pycma fits too, at about a second each
temperature = 0.007  # how widely the mean of fits averages
task = None  # the label to show parameters by; None: the first with classes
device = "auto"  # "cpu" or "cuda"

# %% tags=["hide-input"]
import numpy as np
import pandas as pd
from scipy.stats import zscore

from eegdr_lib import fit_spectra, fitting_range, get_model, log_z, own_bounds, plots, results
from eegdr_lib.page import (
    begin,
    say,
    show_against_library,
    show_model_parameters,
    show_sliders,
    show_table,
    warn,
)

study = begin(study)
fit_spectra = results.remembered(study, fit_spectra)  # for the next run of this chapter

# %% [markdown]
# ## The model
#
# Synapses and dendrites smooth their input: a potential rises at the rate $\beta$, and decays at
# the rate $\alpha$. (These are not the EEG bands.) At angular frequency $\omega$ their response is
#
# $$ L = \frac{1}{(1 - i\omega/\alpha)(1 - i\omega/\beta)}. $$
#
# The cortex feeds back on itself directly, and through the thalamus after a delay $t_0$. Each
# *gain* $G$ says how strongly a change in firing comes back along one of these paths:
#
# $$
# \begin{aligned}
# Q = {} & \left(1 - \frac{i\omega}{\gamma}\right)^2 - \frac{L G_{ee}}{1 - L G_{ei}} \\
# & - \frac{(L^2 G_{ese} + L^3 G_{esre})\, e^{i\omega t_0}}{(1 - L G_{ei})(1 - L^2 G_{srs})}.
# \end{aligned}
# $$
#
# Driven by white noise, the scalp sees the sum of the cortex's standing waves $k$, of which the
# skull hides the finer ones:
#
# $$
# P = \sum_k \frac{|L|^4\, e^{-k^2/k_0^2}}{|(1 - L^2 G_{srs})(1 - L G_{ei})(k^2 r_e^2 + Q)|^2}.
# $$
#
# The constants are $\gamma$ = 116 /s, $r_e$ = 0.086 m and $k_0$ = 10 /m, on a square cortex 0.5 m
# wide. The formula gives a curve for any parameters, but it describes a brain only if the model is
# *stable*, so that disturbances die away {cite:p}`robinson2002`. Within the default limits, about
# half of all parameter sets are unstable, and no fit may end on one.

# %%
bounds = own_bounds("ctm", bounds)
model = get_model("ctm", bounds)
show_model_parameters(model)

# %% [markdown]
# ## How well does it fit?
#
# Skull and amplifier scale a spectrum for reasons that are not neural, so this chapter compares
# shapes. The *shape* of a spectrum is its log power, z-scored over frequency. A fit looks for the
# parameters with the least *loss*, which is the mean squared difference between the two shapes.
#
# The search starts at the nearest of 30,000 spectra that were computed beforehand. From there
# CMA-ES {cite:p}`hansen2016`, which keeps improving a cloud of candidates, finds the best fit for
# each epoch's spectrum, averaged over the channels.

# %%
fit_settings = {"bounds": bounds, "fmin": fmin, "fmax": fmax}
search_settings = {"optimiser": optimiser, "device": device, **fit_settings}
fit = study.extract("ctm_cma_avg", **search_settings)

bins = fitting_range(study.freqs, fmin, fmax)
freqs = study.freqs[bins]
plots.example_fits(study, fit, bins, lambda theta: log_z(model.spectrum(theta, freqs)))
if optimiser != "cma":
    warn(
        "The fits that this book calls CMA-ES were made with the optimiser **{name}**.",
        name=optimiser,
    )

# %% [markdown]
# The *residual* is the data less the model. One that only jitters is the noise of the spectrum's
# estimate, which no model should follow. A hump or a slope is something that the model cannot draw.
#
# $R^2$ is the share of the shape's variance that the fit explains: 1 is perfect, and below 0 is
# worse than a flat line. A shape has a variance of 1, so $R^2$ is 1 less the loss. Here it is
# worked out for the epoch in the middle panel.

# %%
median_epoch = np.argsort(fit["r2"].values)[fit.sizes["epoch"] // 2]
power = study.epochs["psd"][median_epoch].mean("channel").values[bins]
model_power = model.spectrum(fit["z"].values[0, median_epoch], freqs)
loss = np.mean((zscore(np.log(power)) - zscore(np.log(model_power))) ** 2)
show_against_library("This epoch's R²", 1 - loss, fit["r2"].values[median_epoch])

# %% [markdown]
# ## Does pycma agree?
#
# The package pycma is the reference for CMA-ES, but it is slow, so it gets only a few epochs. The
# two should reach about the same $R^2$. Their parameters can still differ, since many sets draw
# nearly the same curve.

# %%
sample = np.unique(np.linspace(0, fit.sizes["epoch"] - 1, compared_epochs, dtype=int))
if len(sample):
    psd = study.epochs["psd"][sample].mean("channel").values[:, bins]
    pycma_fit = fit_spectra(model, psd, freqs, "pycma", seed=study.seed, fmin=fmin, fmax=fmax)
    columns = {
        "recording": study.labels["recording"].to_numpy()[sample],
        "our R²": fit["r2"].values[sample],
        "pycma's R²": pycma_fit["r2"].values,
        "our delay (ms)": 1000 * fit["z"].sel(feature="t0").values[0, sample],
        "pycma's delay (ms)": 1000 * pycma_fit["theta"].sel(parameter="t0").values,
    }
    show_table(pd.DataFrame(columns))
    say(
        "The mean R² is **{ours:.3f}** for our search, and **{theirs:.3f}** for pycma.",
        ours=columns["our R²"].mean(),
        theirs=columns["pycma's R²"].mean(),
    )

# %% [markdown]
# ## What does each parameter do?
#
# Many fits end on the edge of stability, so we take the most typical one that has room to move.
# Each panel varies one of its parameters, as far as the model stays stable. Its legend gives the
# lowest and the highest value. Where the fit has peaks, a longer delay moves them down in
# frequency. Several gains have much the same effect, which is why they are hard to tell apart. With
# the sliders you can move several at once, starting from the same fit.

# %%
typical = results.typical_fit(fit, model)
plots.parameter_sweeps(model, typical, freqs=freqs)

# %% tags=["hide-input"]
show_sliders(model, typical, freqs)

# %% [markdown]
# ## Three ways to get the parameters
#
# - **CMA-ES** (`ctm_cma`) is the search above.
# - **Least squares** (`ctm_lm`) goes straight downhill by the method of Levenberg and Marquardt
#   {cite:p}`marquardt1963`, which is several times faster.
# - **The mean of fits** (`ctm_post`) picks no best fit. It averages 50,000 stable parameter sets,
#   each weighted by $e^{-\text{loss}/T}$, where $T$ is the `temperature`. That gives up some $R^2$
#   for steadier parameters.
#
# Where there are several channels, each method fits both their average and every one. The table
# also gives the share of parameters that end at one of their limits: those were set by the limit,
# and not by the spectrum.

# %%
settings_by_estimator = {
    "ctm_cma": search_settings,
    "ctm_lm": fit_settings,
    "ctm_post": {"temperature": temperature, **fit_settings},
}
fits = {"ctm_cma_avg": fit}
for estimator, settings in settings_by_estimator.items():
    for method in (f"{estimator}_avg", f"{estimator}_pc"):
        if study.wants(method):
            fits[method] = study.extract(method, **settings)
show_table(results.fit_quality(fits, model))

# %% tags=["hide-input"]
if "ctm_post_avg" in fits:
    say(
        "For **{share:.0%}** of the epochs, so few parameter sets come near the spectrum that "
        "the mean of fits cannot say how certain it is. It then gives each parameter's whole range "
        "as its interval. That happens where the model fits badly.",
        share=1 - float(fits["ctm_post_avg"]["reliable"].mean()),
    )

# %% [markdown] tags=["needs-channels"]
# A single channel's spectrum is noisier than the average of all, so its $R^2$ can be lower even
# when the model is just as right.

# %% [markdown]
# ## Do the parameters go with a label?
#
# Each dot is a recording, or one condition of it, fitted by CMA-ES. This figure only describes. The
# chapter on groups tests for differences, with the fit that the chapter on the measured spectrum
# introduces.

# %%
plots.parameters_by_label(study, fit, model, task)

# %% [markdown] tags=["needs-scalp"]
# ## How do they vary over the scalp?
#
# If each channel was fitted too, the maps below show its median over all epochs. Trust only a
# pattern that spans several electrodes, and check the colour bar: it stretches any range, however
# small.

# %% tags=["needs-scalp"]
if "ctm_cma_pc" in fits:
    plots.scalp_maps(fits["ctm_cma_pc"], model)

# %% [markdown]
# ## What it shows

# %% tags=["hide-input"]
say(
    "Eight parameters account for **{r2:.1%}** of the variance in a spectrum's shape. The median "
    "delay between cortex and thalamus and back is {delay:.0f} ms. A good fit does not mean that "
    "each parameter is pinned down: the chapter on identifiability says which are.",
    r2=float(fit["r2"].mean()),
    delay=1000 * float(fit["z"].sel(feature="t0").median()),
)

# %% [markdown]
# ## Things to try
#
# - Set `fmax = 30`. Does the delay change when the frequencies of muscle are left out?
# - Set `bounds = {"t0": [0.06, 0.14]}`, which are the delays that a thalamus can have. How much
#   $R^2$ does that cost?
# - Set `temperature = 0.05`. The mean of fits then averages more widely. What does it lose, and
#   for how many more spectra does it give an interval?

# %% [markdown]
# ## References
#
# The model: {cite:t}`robinson2001` and {cite:t}`robinson2002`. Its use as a latent space:
# {cite:t}`heiler2025`, section 3.4.1.
