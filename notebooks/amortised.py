# %% [markdown]
# # Amortised fitting
#
# A search starts afresh for every spectrum. Can a neural network learn the way from a spectrum to
# its corticothalamic parameters once, and then answer at a glance? That is called *amortised*
# fitting, as the cost is paid once for all spectra. It is the hybrid of {cite:t}`heiler2025`.

# %% tags=["parameters"]
study = "study"  # the study folder
amortised_passes = None  # to train a network, of 200 batches each; None: use the package's
noisy = True  # give the training spectra the noise of a Welch estimate
anchor = 0.3  # weight of the pull towards the true parameters; 0 is Heiler's loss
task = None  # the label to show parameters by; None: the first with classes
device = "auto"  # "cpu" or "cuda"

# %% tags=["hide-input"]
import numpy as np

from eegdr_lib import fit_spectra, get_model, log_z, make_method, plots, results
from eegdr_lib.page import begin, say, show_against_library, show_table

study = begin(study)
model = get_model("ctm")

# %% [markdown]
# ## The network and its loss
#
# We draw stable parameters $\theta$, compute the shape $x$ of their spectrum, and add the noise
# that a spectrum of one epoch has, giving $\tilde x$. A network $g$ of three hidden layers reads
# $\tilde x$, and answers with parameters within the model's limits. The model $S$ turns that answer
# back into a spectrum, and the network is trained to make this loss small:
#
# $$ \mathcal L = \| S(g(\tilde x)) - x \|^2 + \lambda\, \| g(\tilde x) - \theta \|^2 . $$
#
# An unstable parameter set can have the same curve as a stable one, so the first term alone cannot
# keep the network on the stable side. The second pulls it there, with the weight $\lambda$ that
# `anchor` sets.
#
# The training spectra are all simulated, and each is new, so the network can neither learn them by
# heart nor see anyone's recording. eegdr comes with a network for 1 to 45 Hz in steps of 0.25. If
# the study has other frequencies, or you set `amortised_passes`, `noisy` or `anchor`, the next cell
# trains one, once for all your studies. Its loss should have levelled off by the last pass.

# %%
settings = {"passes": amortised_passes, "noisy": noisy, "anchor": anchor, "device": device}
curves = make_method("ctm_nn_avg", freqs=study.freqs, **settings).curves()
plots.training_curves({"Simulated spectra": curves}, loss="Loss")

# %% [markdown]
# ## Does it carry over to these epochs?
#
# The network now reads the cohort's spectra. Here are its best, median and worst fit.

# %%
fit = study.extract("ctm_nn_avg", **settings)
fits = {"ctm_nn_avg": fit}
if study.wants("ctm_nn_pc"):
    fits["ctm_nn_pc"] = study.extract("ctm_nn_pc", **settings)
freqs = study.freqs
plots.example_fits(study, fit, freqs > 0, lambda theta: log_z(model.spectrum(theta, freqs)))

# %% [markdown]
# Unlike a search, the network is not forbidden an unstable answer, which must not be read as
# physiology. The variable `stable` of its stored results tells which answers are sound.

# %%
show_table(results.fit_quality(fits, model))

# %% [markdown]
# ## Does it agree with a search?
#
# We fit an even sample of the epochs by CMA-ES too, and score the network's answers by the same
# loss that the search makes small.

# %%
stride = max(1, fit.sizes["epoch"] // 1000)
psd = study.epochs["psd"][::stride].mean("channel").values
search = results.remembered(study, fit_spectra)  # kept for the next run of this chapter
search_fit = search(model, psd, freqs, seed=study.seed, fmin=freqs[0], fmax=freqs[-1])

network_theta = fit["z"].values[0, ::stride]
network_r2 = 1 - np.mean((log_z(model.spectrum(network_theta, freqs)) - log_z(psd)) ** 2)
show_against_library(
    "The network's mean R² on this sample", network_r2, fit["r2"].values[::stride].mean()
)

# %% [markdown]
# Each dot below is an epoch, and lies on the line if the two agree. Where many parameter sets fit
# equally well, the search lands on any of them and the network answers with their middle, which
# shows as a flat cloud.

# %%
pairs = {}
for column, name in enumerate(model.parameter_names):
    title = plots.parameter_title(model, name, separator="\n")
    pairs[title] = search_fit["theta"].values[:, column], network_theta[:, column]
plots.scatter_pairs(pairs, "Found by CMA-ES", "Answered by the network")

# %% [markdown]
# ## Does it see the same differences?
#
# Set this figure beside the one in the last chapter. A difference that only one of the two shows
# owes something to the way of fitting.

# %%
plots.parameters_by_label(study, fit, model, task)

# %% [markdown]
# ## What it shows

# %% tags=["hide-input"]
say(
    "The network reaches a mean R² of **{network:.3f}**, where CMA-ES reaches {search:.3f} on the "
    "same spectra. **{unstable:.1%}** of its answers are unstable.",
    network=network_r2,
    search=float(search_fit["r2"].mean()),
    unstable=1 - float(fit["stable"].mean()),
)

# %% [markdown]
# ## Things to try
#
# - Set `amortised_passes = 1`, which trains a network of your own in seconds. How far does it fall
#   behind the search?
# - Set `anchor = 0`, as in Heiler's loss. How many answers are unstable then?
# - Set `noisy = False`. Can a network that has only seen smooth spectra read measured ones?

# %% [markdown]
# ## References
#
# {cite:t}`heiler2025`, section 3.4.2; the model is that of {cite:t}`robinson2001`.
