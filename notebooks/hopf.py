# %% [markdown]
# # The Hopf model
#
# What if we drop the anatomy, and keep only the oscillation? Any system about to start oscillating
# behaves like the Stuart-Landau oscillator {cite:p}`deco2017`, whatever it is made of. Here each
# frequency band gets one.

# %% tags=["parameters"]
study = "study"  # the study folder
bands = {"delta": [1, 4], "theta": [4, 8], "alpha": [8, 13], "beta": [13, 30]}  # Hz
free_baseline = True  # False keeps baselines at or above 0, as Heiler does
fmin = 1.0  # Hz; the bands are cut to this range, and to the study's band
fmax = 45.0
task = None  # the label to show parameters by; None: the first with classes
device = "auto"  # "cpu" or "cuda"

# %% tags=["hide-input"]
import numpy as np
from scipy.optimize import lsq_linear

from eegdr_lib import fitting_range, log_z, make_method, plots, results
from eegdr_lib.page import begin, parse_switch, say, show_against_library, show_sliders

study = begin(study)

# %% [markdown]
# ## The model
#
# A complex amplitude $z$ turns at frequency $f_0$, decays at a rate set by $\gamma$, and is kicked
# by noise:
#
# $$ \dot z = 2\pi\,(-\gamma + i f_0)\, z - |z|^2 z + \sigma\,\xi(t). $$
#
# While $z$ is small the cubic term does not matter, and the spectrum is one peak, of the form that
# is called a Lorentzian. {cite:t}`heiler2025` fits such a peak to each band of the spectrum's
# shape, with a size $A$, a centre $f_0$, a half width $\gamma$ and a baseline $b$:
#
# $$ y(f) = \frac{A}{(f - f_0)^2 + \gamma^2} + b . $$
#
# Because it is fitted to log power, $\gamma$ describes the peak and is not the oscillator's true
# damping. The height of the peak is $A/\gamma^2$, so size and width trade against each other, as
# this made-up alpha peak shows.

# %% tags=["hide-input"]
show_sliders("hopf", [1.5, 10.5, 1.0, 0.5])

# %% [markdown]
# ## How well does it fit?
#
# In each band we try 60 centres with each of 40 widths, from 0.2 to 8 Hz, and keep the best. Bands
# are fitted apart, so the curve jumps at their edges, and $R^2$ covers only the frequencies inside
# them. A band that holds fewer than four of the study's frequencies is left out.

# %%
free_baseline = parse_switch("free_baseline", free_baseline)
settings = {"bands": bands, "fmin": fmin, "fmax": fmax, "device": device}
fit = study.extract("hopf_avg", free_baseline=free_baseline, **settings)
if study.wants("hopf_pc"):
    per_channel = study.extract("hopf_pc", free_baseline=free_baseline, **settings)

bins = fitting_range(study.freqs, fmin, fmax)
freqs = study.freqs[bins]
fitted_bands = results.peak_bands(bands, freqs)
draw_peaks = make_method("hopf_avg", freqs=study.freqs, **settings).inverse_transform
plots.example_fits(study, fit, bins, draw_peaks)

# %% [markdown]
# Trying so many is quick because, for a given centre and width, the size and the baseline follow
# from a linear regression. Here is that regression for the winning centre and width, in one band of
# the epoch with the median $R^2$.

# %%
median_epoch = np.argsort(fit["r2"].values)[fit.sizes["epoch"] // 2]
parameters = fit["z"][0, median_epoch].to_series()
shape = log_z(study.epochs["psd"][median_epoch].mean("channel").values[bins])
example_band, (low, high) = list(fitted_bands.items())[len(fitted_bands) // 2]
inside = (freqs >= low) & (freqs < high)

centre = parameters[f"{example_band}_f0"]
width = parameters[f"{example_band}_gamma"]
peak = 1 / ((freqs[inside] - centre) ** 2 + width**2)
lowest = [0, -np.inf if free_baseline else 0]  # of the size and of the baseline
regression = lsq_linear(np.c_[peak, np.ones_like(peak)], shape[inside], (lowest, np.inf), "bvls")
size, baseline = regression.x
stored_height = parameters[f"{example_band}_A"] / width**2
show_against_library(f"The height of the {example_band} peak", size / width**2, stored_height)

# %% [markdown]
# ## Should the baseline be free?
#
# A z-scored spectrum is negative over about half its range. Heiler keeps the baseline at or above
# 0, so his curve cannot go there. We fit an even sample of the epochs in both ways.

# %%
stride = max(1, fit.sizes["epoch"] // 500)
psd = study.epochs["psd"][::stride].values
mean_r2 = {}
for name, is_free in {"free": True, "bounded": False}.items():
    method = make_method("hopf_avg", freqs=study.freqs, free_baseline=is_free, **settings)
    mean_r2[name] = float(method.encode(psd)["r2"].mean())
say("The mean R² is {free:.3f} with a free baseline, and {bounded:.3f} with Heiler's.", **mean_r2)

# %% [markdown]
# ## Do the peaks move with a label?
#
# Of each band's four numbers, the centre is the easiest to read. A band without a peak still gets
# one: its centre then sits at an edge of the band, where it stands for a slope.

# %%
centres = fit.sel(feature=fit["feature"].str.endswith("_f0"))
plots.parameters_by_label(study, centres, None, task)

# %% [markdown] tags=["needs-scalp"]
# ## Do they move over the scalp?
#
# The maps show each channel's median centre in each band, and how well the peaks fit there.

# %% tags=["needs-scalp"]
if study.wants("hopf_pc"):
    plots.scalp_maps(per_channel.sel(feature=per_channel["feature"].str.endswith("_f0")), None)
else:
    say("This study does not fit the model to each channel (`hopf_pc`).")

# %% [markdown]
# ## What it shows

# %% tags=["hide-input"]
say(
    "{size} parameters account for **{r2:.1%}** of the variance within the bands ({bands}). The "
    "median {band} peak is at {centre:.1f} Hz. This is the most flexible of the four models, and "
    "says the least about mechanism.",
    size=fit.sizes["feature"],
    r2=float(fit["r2"].mean()),
    bands=", ".join(fitted_bands),
    band=example_band,
    centre=float(fit["z"].sel(feature=f"{example_band}_f0").median()),
)

# %% [markdown]
# ## Things to try
#
# - Set `bands = {"slow": [1, 6], "main": [6, 14], "fast": [14, 45]}`. A rhythm that has slowed to
#   7 Hz then stays in its band. Does the centre of that band tell the recordings apart better?
# - Set `free_baseline = False`, as Heiler does. In which band does the fit fail?

# %% [markdown]
# ## References
#
# The oscillator as a brain model: {cite:t}`deco2017`. The fit: {cite:t}`heiler2025`, section 3.4.5.
