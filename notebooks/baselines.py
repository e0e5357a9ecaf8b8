# %% [markdown]
# # Baselines
#
# A brain model earns its place only if it competes with methods that know nothing about brains.
# This chapter builds those: some are learned from the cohort, and some designed by hand. Like the
# brain models, each reduces an epoch to a few numbers, its *latents*.
#
# Whatever learns is fitted without labels, once for each *fold*: a division of the cohort into
# people to train on and people who are held out.

# %% tags=["parameters"]
study = "study"  # the study folder
latent_size = 8  # of PCA and the spectral autoencoder, to match the corticothalamic model
eegnet_size = 128
baseline_passes = None  # most passes over the data; None: 20 in the quick profile, 100 in the full
device = "auto"  # "cpu" or "cuda"

# %% tags=["hide-input", "first-page"]
from eegdr_lib import log_z, make_method, page, plots

study = page.begin(study)
# An impossible `latent_size` gets the library's clear message, before scikit-learn meets it.
_ = make_method("pca_avg", size=latent_size, freqs=study.freqs).fit(study.epochs["psd"][:1].values)

# %% [markdown]
# ## Principal components, in one fold
#
# Which few curves, added together, come closest to every spectrum? Principal component analysis
# (PCA) {cite:p}`jolliffe2002` gives the best linear answer. It learns from the *shape* $x$ of each
# channel's spectrum: its logarithm, scaled to a mean of 0 and a standard deviation of 1. Each
# frequency is standardised too, and the latents are the weights of the curves $V$:
#
# $$ z = V\, \frac{x - \mu}{\sigma}. $$
#
# We fit it to at most 20,000 training spectra of the first fold. Then we reduce each epoch of the
# held-out people to latents, and rebuild its shape from them. R² is the share of the shape's
# variance that comes back.

# %%
import numpy as np
from sklearn.decomposition import PCA
from sklearn.metrics import r2_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

shuffled = np.random.default_rng(study.seed).permutation(len(study.labels))
is_held_out = study.held_out[0, shuffled]
limit = 20_000 // study.epochs.sizes["channel"]  # epochs, so that a large cohort fits in memory
training_rows = np.sort(shuffled[~is_held_out][:limit])
held_out_rows = np.sort(shuffled[is_held_out][:limit])

if len(training_rows) > 1:
    training_psd = study.epochs["psd"][training_rows].values  # (epoch, channel, freq)
    shapes = log_z(training_psd.astype(float)).reshape(-1, len(study.freqs))
    size = min(latent_size, len(shapes) - 1)  # n shapes span only n - 1 directions
    pca = make_pipeline(StandardScaler(), PCA(size, svd_solver="covariance_eigh")).fit(shapes)

    held_out_psd = study.epochs["psd"][held_out_rows].mean("channel").values
    held_out_shapes = log_z(held_out_psd)
    z = pca.transform(held_out_shapes)
    r2 = r2_score(held_out_shapes.T, pca.inverse_transform(z).T)

    library_pca = make_method("pca_avg", size=size, freqs=study.freqs).fit(training_psd)
    library_r2 = float(library_pca.encode(held_out_psd)["r2"].mean())
    page.show_against_library(f"With {size} latents, R²", r2, library_r2)

# %% [markdown]
# ## Every baseline, in every fold
#
# The library computes them in one go, the slowest first, so that no core waits for a network. A
# name that ends in `_avg` reads the spectrum averaged over channels, and one in `_pc` reads each
# channel's. The encoders of the companion chapters are included if `--methods` names them.

# %% tags=["first-page"]
training = {"passes": baseline_passes or study.by_profile(quick=20, full=100), "device": device}
spectral = {"size": latent_size}
settings = {
    "eegnet": {"size": eegnet_size} | training,
    "vaeeg": training,
    "phase_ae": training,
    "lfads": training,
    "vq_codes": training,
    "psd_ae_avg": spectral | training,
    "pca_avg": spectral,
    "pca_pc": spectral,
    "riemann": {},
    "c22": {},
    "specparam_avg": {},
    "bandpower_avg": {},
    "bandpower_pc": {},
}
stores = study.extract_all({name: settings[name] for name in settings if study.wants(name)})
if study.wants("psd_ae_pc"):  # with the network that psd_ae_avg has trained
    stores["psd_ae_pc"] = study.extract("psd_ae_pc", **spectral, **training)

# %% [markdown]
# On the left are PCA's first curves. On the right is the share of the variance that so many curves
# explain, with a dotted line at the number kept. Part of each spectrum is noise, which a few curves
# cannot hold. If there are few spectra to learn from, the curves pick up that noise and look
# jagged.

# %% tags=["hide-input"]
if pca_store := stores.get("pca_avg") or stores.get("pca_pc"):
    plots.component_shapes(pca_store)
else:
    page.say("PCA is not among this study's methods, so there is no figure.")

# %% [markdown]
# ## Autoencoders
#
# PCA can only add curves together. Does a method without that limit do better? The *spectral
# autoencoder* {cite:p}`hinton2006` is a neural network that squeezes a shape through layers of 128
# and 64 units into as many numbers as PCA has, and is trained to rebuild it.

# %% [markdown] tags=["needs-signals"]
# A spectrum discards how channels relate. *EEGNet* {cite:p}`lawhern2018` reads the signal itself:
# it learns frequency filters, and a scalp pattern for each. Its decoder produces a signal, but is
# judged only on that signal's spectrum, in linear power. The figure below shows it for the last
# channel.

# %% [markdown]
# A network sets 15% of its training people aside for *validation*, and stops when its error on them
# no longer falls. The first figure has a pair of curves for each fold. If the validation curves are
# still falling at the end, the network would gain from more passes over the data. The second figure
# shows a held-out spectrum, and what the network makes of it.

# %% tags=["hide-input"]
page.show_autoencoders(study, stores)

# %% [markdown]
# ## Established features
#
# - **Band power** is the logarithm of the share of delta, theta, alpha, beta and gamma, as far as
#   the study's band has them. A new method should beat it.
# - **specparam** {cite:p}`donoghue2020` gives the offset and slope of the background that lies
#   under the peaks, and the highest peak below and above 13 Hz. Its offset sees a recording's
#   overall amplitude. That can help, and it can mislead if the groups were recorded differently.

# %% [markdown] tags=["needs-signals"]
# Two more read the signal:
#
# - **catch22** {cite:p}`lubba2019` gives 22 general properties of a time series, for each channel.
# - **Covariances** {cite:p}`barachant2012` describe how the channels vary together, relative to the
#   training people's mean. They see the amplitude too.

# %% [markdown]
# ## What it shows
#
# A method that rebuilds the shape of a spectrum has an R², which can be set beside the brain
# models'. If the method learns, its R² is that of held-out people.

# %% tags=["hide-input"]
page.show_baselines(study, stores)

# %% [markdown]
# ## Things to try
#
# - Set `latent_size = 3`. How much of a spectrum do three numbers rebuild?
# - Set `baseline_passes = 2`. Is an autoencoder that has hardly been trained worse than PCA?

# %% [markdown]
# ## References
#
# The baselines of {cite:t}`heiler2025` are in sections 3.4.6 to 3.4.9: PCA, two autoencoders and
# catch22.
