# %% [markdown]
# # The Jansen-Rit model
#
# Does a rhythm need the thalamus? {cite:t}`jansen1995` get one from a single cortical column:
# pyramidal cells, with one loop of interneurons that excites them and one that inhibits them.

# %% tags=["parameters"]
study = "study"  # the study folder
bounds = {}  # bounds to change, such as {"a": [80, 120]}
fmin = 1.0  # Hz; limits for the fit, within the study's band
fmax = 45.0
optimiser = "cma"  # "cma", "lm", or "pycma", the slow reference
task = None  # the label to show parameters by; None: the first with classes
device = "auto"  # "cpu" or "cuda"

# %% tags=["hide-input"]
import numpy as np

from eegdr_lib import fitting_range, get_model, log_z, own_bounds, plots, results
from eegdr_lib.page import begin, say, show_against_library, show_model_parameters, show_sliders

study = begin(study)

# %% [markdown]
# ## The model
#
# A synapse turns a firing rate into a potential. With $s = i\omega$, the excitatory and inhibitory
# ones respond as
#
# $$ H_e = \frac{A a}{(s + a)^2}, \qquad H_i = \frac{B b}{(s + b)^2}. $$
#
# For small fluctuations, the firing rate follows the potential with a slope $G$. Noise that enters
# the pyramidal cells then comes out with the spectrum
#
# $$ P = \left| \frac{H_e}{1 - G^2 H_e\, (C_1 C_2 H_e - C_3 C_4 H_i)} \right|^2 , $$
#
# where the numbers of synaptic contacts are $C_1$, $C_2 = 0.8\,C_1$ and $C_3 = C_4 = 0.25\,C_1$.
# The column is stable if every disturbance dies away. A peak in the spectrum is an oscillation that
# only just does.

# %%
bounds = own_bounds("jansen_rit", bounds)
model = get_model("jansen_rit", bounds)
show_model_parameters(model)

# %% [markdown]
# ## How well does it fit?
#
# The fit compares shapes, as for the corticothalamic model. One column can ring at only one
# frequency, so look for a second peak in the residuals.

# %%
settings = {"bounds": bounds, "fmin": fmin, "fmax": fmax, "optimiser": optimiser, "device": device}
fit = study.extract("jr_avg", **settings)
if study.wants("jr_pc"):
    per_channel = study.extract("jr_pc", **settings)
bins = fitting_range(study.freqs, fmin, fmax)
freqs = study.freqs[bins]
plots.example_fits(study, fit, bins, lambda theta: log_z(model.spectrum(theta, freqs)))

# %% [markdown]
# ## What does each parameter do?
#
# Each panel varies one parameter of a typical fit, as far as the column stays stable. The contacts
# and the firing slope act in exactly the same way: on the sliders, either can undo the other.

# %%
typical = results.typical_fit(fit, model)
plots.parameter_sweeps(model, typical, freqs=freqs)

# %% tags=["hide-input"]
show_sliders(model, typical, freqs)

# %% [markdown]
# ## Six parameters, four numbers
#
# The shape of the spectrum depends only on the two rates, and on two products: the *excitation*
# $A\,G\,C_1$ and the *inhibition* $B\,G\,C_1$. So **the parameters $C_1$, $A$, $B$ and $G$ cannot
# be read one by one.** To see it, we draw the fit with the median $R^2$ from these four numbers
# alone.


# %%
def four_numbers(theta):
    """From parameters along the last axis."""
    C1, A, B, a, b, G = np.moveaxis(theta.astype(float), -1, 0)
    return {
        "excitatory rate\n(a, in 1/s)": a,
        "inhibitory rate\n(b, in 1/s)": b,
        "excitation\n(A G C1, in 1/s)": A * G * C1,
        "inhibition\n(B G C1, in 1/s)": B * G * C1,
    }


median_epoch = np.argsort(fit["r2"].values)[fit.sizes["epoch"] // 2]
a, b, excitation, inhibition = four_numbers(fit["z"].values[0, median_epoch]).values()
s = 2j * np.pi * freqs
excite = excitation * a / (s + a) ** 2
inhibit = inhibition * b / (s + b) ** 2
model_power = np.abs(excite / (1 - excite * (0.8 * excite - 0.25**2 * inhibit))) ** 2

power = study.epochs["psd"][median_epoch].mean("channel").values[bins]
r2 = 1 - np.mean((log_z(power) - log_z(model_power)) ** 2)
show_against_library("With four numbers, this epoch's R²", r2, fit["r2"].values[median_epoch])

# %% [markdown]
# ## Do the four numbers go with a label?
#
# The chapter on identifiability says whether a spectrum pins even these down.

# %%
plots.values_by_label(study, four_numbers(fit["z"].values[0]), task)

# %% [markdown] tags=["needs-scalp"]
# ## How do they vary over the scalp?
#
# Each map shows the median over all epochs, from a fit to every channel.

# %% tags=["needs-scalp"]
if study.wants("jr_pc"):
    channels = per_channel["channel"].values
    theta = per_channel["z"].values[0].reshape(fit.sizes["epoch"], len(channels), -1)
    medians = {title: np.median(values, axis=0) for title, values in four_numbers(theta).items()}
    plots.topomaps(medians, channels)
else:
    say("This study does not fit the model to each channel (`jr_pc`).")

# %% [markdown]
# ## What it shows

# %% tags=["hide-input"]
say(
    "With four numbers, one column accounts for **{r2:.1%}** of the variance in a spectrum's "
    "shape. The median time constant is {excitatory:.0f} ms for the excitatory synapse (1/a), and "
    "{inhibitory:.0f} ms for the inhibitory one (1/b).",
    r2=float(fit["r2"].mean()),
    excitatory=1000 / float(fit["z"].sel(feature="a").median()),
    inhibitory=1000 / float(fit["z"].sel(feature="b").median()),
)

# %% [markdown]
# ## Things to try
#
# - Set `bounds = {"a": [90, 110], "b": [45, 55]}`, near the rates that Jansen and Rit chose. How
#   much of the fit is left to excitation and inhibition?
# - Set `fmin = 4`. Does the model find the alpha peak more often without the slowest waves?
# - Set `optimiser = "lm"`, which goes straight downhill. Does it reach the same $R^2$?

# %% [markdown]
# ## References
#
# The model: {cite:t}`jansen1995`. Its use as a latent space: {cite:t}`heiler2025`, section 3.4.3.
