# %% [markdown]
# # The Wong-Wang model
#
# How far does a model get that cannot oscillate? That of {cite:t}`wong2006`, reduced to one
# population of neurons by {cite:t}`deco2013`, was made for slow activity. It shows what the fall of
# power with frequency is worth on its own.

# %% tags=["parameters"]
study = "study"  # the study folder
bounds = {}  # bounds to change, such as {"J": [0.2, 1.0]}
euler = False  # simulate every candidate, as Heiler does; far slower
fmin = 1.0  # Hz; limits for the fit, within the study's band
fmax = 45.0
optimiser = "cma"  # "cma", "lm", or "pycma", the slow reference
task = None  # the label to show parameters by; None: the first with classes
device = "auto"  # "cpu" or "cuda"

# %% tags=["hide-input"]
import numpy as np

from eegdr_lib import fitting_range, get_model, log_z, own_bounds, plots, results
from eegdr_lib.page import (
    begin,
    parse_switch,
    say,
    show_against_library,
    show_model_parameters,
    show_sliders,
)

study = begin(study)

# %% [markdown]
# ## The model
#
# Its one variable $S$ is the share of open NMDA channels. They close with time constant $\tau_s$,
# and open with the population's firing rate $H$:
#
# $$ \dot S = -\frac{S}{\tau_s} + (1 - S)\,\gamma\, H(J S + I_0) + \sigma\,\xi(t), $$
#
# $$ H(x) = \frac{a x - b}{1 - e^{-d\,(a x - b)}}, $$
#
# with $a$ = 270 /nC, $b$ = 108 Hz, $d$ = 0.154 s, and white noise $\xi$. Started at $S = 0$, it
# comes to rest at a level to which small disturbances return at some rate $\lambda$. So its
# spectrum is flat up to a *knee* at $\lambda / 2\pi$ Hz, and falls from there:
#
# $$ P = \frac{\sigma^2}{\lambda^2 + \omega^2}. $$

# %%
bounds = own_bounds("wong_wang", bounds)
model_name = "wong_wang_euler" if parse_switch("euler", euler) else "wong_wang"
model = get_model(model_name, bounds)
show_model_parameters(model)

# %% [markdown]
# ## How well does it fit?
#
# The model has no alpha peak to offer, so any peak in the data stays in the residual.

# %%
settings = {"bounds": bounds, "fmin": fmin, "fmax": fmax, "optimiser": optimiser, "device": device}
fit = study.extract("wong_wang_avg", model=model_name, **settings)
if study.wants("wong_wang_pc"):
    per_channel = study.extract("wong_wang_pc", model=model_name, **settings)
bins = fitting_range(study.freqs, fmin, fmax)
freqs = study.freqs[bins]
plots.example_fits(study, fit, bins, lambda theta: log_z(model.spectrum(theta, freqs)))

# %% [markdown]
# ## Five parameters, one number
#
# Four of the parameters only move the knee. The fifth, the noise, scales the whole spectrum, which
# leaves its shape as it is. Try to make any other change with the sliders.

# %% tags=["hide-input"]
show_sliders(get_model("wong_wang", bounds), results.typical_fit(fit), freqs)

# %% [markdown]
# So **no parameter can be read on its own**, and the knee alone gives the whole fit. We check that
# on the epoch with the median $R^2$.


# %%
def knee(theta):
    """In Hz, from parameters along the last axis."""
    return model.decay_rate(theta.astype(float))[..., 0] / (2 * np.pi)


knees = knee(fit["z"].values[0])
median_epoch = np.argsort(fit["r2"].values)[len(knees) // 2]
model_power = 1 / (knees[median_epoch] ** 2 + freqs**2)

power = study.epochs["psd"][median_epoch].mean("channel").values[bins]
r2 = 1 - np.mean((log_z(power) - log_z(model_power)) ** 2)
if model_name == "wong_wang":  # a simulation has noise of its own, and so another R²
    show_against_library("With the knee alone, this epoch's R²", r2, fit["r2"].values[median_epoch])

# %% [markdown]
# ## Is the formula as good as a simulation?
#
# {cite:t}`heiler2025` simulates each candidate for ten seconds. That should give the formula's
# curve, with the noise of a short recording on top. The two can part where the knee is near 0 Hz,
# since disturbances then die away too slowly to stay small.

# %%
simulation = get_model("wong_wang_euler")
tenth = len(knees) // 10
low_median_high = np.argsort(knees)[[tenth, len(knees) // 2, -1 - tenth]]
panels = {}
for rank, epoch in zip(["Low", "Middling", "High"], low_median_high):
    panels[f"{rank} knee: {knees[epoch]:.1f} Hz"] = {
        "simulation": log_z(simulation.spectrum(fit["z"].values[0, epoch], freqs)),
        "formula": log_z(1 / (knees[epoch] ** 2 + freqs**2)),
    }
plots.curves(freqs, panels, "Frequency (Hz)", "Log power (z)")

# %% [markdown]
# ## Does the knee go with a label?
#
# With a low knee, power falls from the slowest waves on; with a high one, it stays level for
# longer. The knee does not tell how much slow activity there is, because a shape has lost both the
# level and the steepness of its spectrum.

# %%
plots.values_by_label(study, {"knee (Hz)": knees}, task)

# %% [markdown] tags=["needs-scalp"]
# ## How does it vary over the scalp?
#
# The maps show each channel's median knee, and how well the model fits there.

# %% tags=["needs-scalp"]
if study.wants("wong_wang_pc"):
    channels = per_channel["channel"].values
    theta = per_channel["z"].values[0].reshape(len(knees), len(channels), -1)
    medians = {
        "knee (Hz)": np.median(knee(theta), axis=0),
        "quality of the fit (R²)": np.median(per_channel["r2"], axis=0),
    }
    plots.topomaps(medians, channels)
else:
    say("This study does not fit the model to each channel (`wong_wang_pc`).")

# %% [markdown]
# ## What it shows

# %% tags=["hide-input"]
say(
    "One number, a knee at a median of {knee:.1f} Hz, accounts for **{r2:.1%}** of the variance in "
    "a spectrum's shape. Judge the other models' R² by how far they rise above this.",
    r2=float(fit["r2"].mean()),
    knee=np.median(knees),
)

# %% [markdown]
# ## Things to try
#
# - Set `fmax = 20`. The alpha peak is then a larger part of the spectrum. How far does $R^2$ fall?
# - Set `bounds = {"tau_s": [0.099, 0.101], "gamma": [0.64, 0.65]}`, which all but fixes two of the
#   five parameters. Does the fit get any worse?

# %% [markdown]
# ## References
#
# The model: {cite:t}`wong2006` and {cite:t}`deco2013`. Its use as a latent space:
# {cite:t}`heiler2025`, section 3.4.4.
