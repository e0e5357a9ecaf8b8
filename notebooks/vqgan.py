# %% [markdown]
# # Discrete codes and synthetic EEG
#
# Can an epoch be written as 50 letters from an alphabet of 256? If so, changing a few letters gives
# a new epoch that is almost the same person's. {cite:t}`upreti2025` make training data this way,
# and report better decoders. We ask whether that holds on this study's epochs.

# %% tags=["parameters"]
study = "study"  # the study folder
vqgan_passes = None  # None: 25 in the quick profile, 60 in the full
vqgan_folds = None  # how many of the study's folds to use; None: 1 if quick, all if full
replaced_codes = [5, 10]
similarities = [75, 50, 25, 0]  # per cent
export_format = "edf"  # or "fif"
class_task = None  # None: the first task with classes
numeric_task = None  # None: the first task that is a number
decoder_steps = None  # batches for each decoder; None: 25 if quick, 75 if full
device = "auto"  # "cpu" or "cuda"

# %% tags=["hide-input"]
import numpy as np
import pandas as pd
from sklearn.metrics import r2_score

from eegdr_lib.companions.vqgan import decoders, experiment, plots
from eegdr_lib.errors import require_choice
from eegdr_lib.locking import locked
from eegdr_lib.parameters import parse_list
from eegdr_lib.plots.fits import scatter_pairs
from eegdr_lib.plots.networks import overlays, training_curves
from eegdr_lib.plots.page import begin, say, show_table, warn
from eegdr_lib.results.leaderboard import with_interval
from eegdr_lib.spectra import FREQS, welch

study = begin(study)
channels = study.epochs["channel"].values.tolist()
require_choice("export_format", export_format, ["edf", "fif"])
tasks = experiment.choose_tasks(study, class_task, numeric_task)

# %% [markdown]
# ## The VQ-GAN
#
# The encoder turns an epoch into 50 vectors, and each is replaced by the nearest of 256 in a
# codebook. That is 400 bits: far too few for a waveform, but enough for how power is spread over
# time, frequency and channels. So the decoder predicts that power, and shapes fresh noise with it.
# The loss has three parts:
#
# $$ \mathcal L = \| \log P - \log \hat P \|^2 + \beta\, \| h - c \|^2 - \lambda\, D(\hat x). $$
#
# The first is spectral. The second keeps each vector $h$ near its code $c$. In the third, a
# Wasserstein critic $D$ with a gradient penalty learns to tell generated signals from real ones.
#
# Each fold has its own generator, which sees that fold's training subjects only.

# %%
passes = vqgan_passes or study.by_profile(quick=25, full=60)
folds = experiment.fit_folds(
    study, vqgan_folds or study.by_profile(quick=1, full=5), passes, device
)
first = folds[0]
training_curves({"Generator, first fold": first.generator.history_.dataset()}, "Loss")

# %% [markdown]
# Training epochs are stretched and rescaled at random and face the critic, so their loss is higher.
#
# ## What do the codes keep?
#
# A synthetic epoch should have the rhythms of the real one, and none of its individual waves.

# %%
real = experiment.signals(study, first.test[:: max(1, len(first.test) // 40)])
varied = experiment.variations(
    first, real, parse_list(replaced_codes), parse_list(similarities), study.seed
)
rebuilt = varied[0, 100]
plots.real_and_synthetic(real[0], rebuilt[0], channels)

some = np.linspace(0, len(real) - 1, 4).astype(int)
pair = {"held out": real[some], "synthetic": rebuilt[some]}
spectra = {name: 10 * np.log10(1e12 * welch(x).mean(axis=1)) for name, x in pair.items()}
overlays(FREQS, spectra, "Power (dB µV²/Hz)")

# %% [markdown]
# `spectrum_r` is the correlation of an epoch's real and synthetic log spectra, averaged over
# channels first; `channel_spectrum_r` is for single channels, where both sides are noisy. All EEG
# spectra look alike, so the rows `_of_mean` show what the training mean scores with no codes at
# all. `codebook_use` is the share of codes that held-out epochs use.

# %%
metrics = pd.DataFrame([experiment.reconstruction_metrics(study, fold) for fold in folds]).mean()
show_table(metrics.rename("value").rename_axis("metric").to_frame())

# %% [markdown]
# ## Do the codes know the alpha peak?
#
# Ridge regression reads the peak frequency from the vectors of an epoch's codes. The target is
# the highest point between 7 and 13 Hz, so epochs without a peak pile up at 7 Hz.

# %%
peaks = pd.concat([experiment.predict_alpha_peak(study, fold) for fold in folds])
metrics["alpha_peak_r2"] = r2_score(peaks["true"], peaks["predicted"])
pairs = {"Held-out epochs": (peaks["true"].to_numpy(), peaks["predicted"].to_numpy())}
scatter_pairs(pairs, "Alpha peak (Hz)", "From the codes (Hz)")
say(
    "R² on held-out subjects is **{r2:.2f}**. The report gives 0.62, for its own data.",
    r2=metrics["alpha_peak_r2"],
)

# %% [markdown]
# ## Personal variations
#
# We replace a few codes at random places. A similarity of at least 75% allows only the nearest
# quarter of the other codes, and 0% allows any. The noise stays the same, so all of the change
# below comes from the codes. It is shown for one epoch, by Welch's method and by the wavelets of
# meeglet, and then averaged over held-out epochs.

# %%
plots.variation_spectra(varied, epoch=0)
shifts = experiment.spectral_shifts(varied)
say("Root mean square change of the spectrum, in dB:")
table = shifts.pivot_table("value", "replaced", "similarity", sort=False)
show_table(table.rename(columns="similarity ≥ {}%".format))

# %% [markdown]
# **Variations are not anonymous.** They are made to keep what is individual about a recording, and
# a spectrum can identify a person. Treat them like the recordings they came from. The files are
# marked as synthetic in their headers.

# %%
with locked(study.path):
    for (count, similarity), epochs in varied.items():
        name = f"synthetic_{count}codes_{similarity}similar_eeg.{export_format}"
        experiment.export(epochs[:6], channels, study.path / "synthetic" / name)
say("{n} example files are in the study's folder `synthetic/`.", n=len(varied))

# %% [markdown]
# ## Does synthetic data help a decoder?
#
# - `green`: a Riemannian network on wavelet covariances, after the report's description of GREEN.
# - `shallow` and `inception`: ShallowFBCSPNet and EEGInception from braindecode, on short crops.
#
# Each is trained on real epochs, on one variation of each, or on both. The last setting is the
# control: copies with plain noise added, which need no generator. All get the same folds and number
# of steps, and are scored on **real** epochs of held-out subjects, with 95% intervals over
# subjects.

# %%
steps = decoder_steps or study.by_profile(quick=25, full=75)
scores, maps = experiment.augmentation(study, folds, tasks, steps, device)
headline = scores[scores["metric"].isin(["balanced_accuracy", "mae"])]
if len(decoders.available_decoders()) == 1:
    warn("braindecode is not installed (the extra `decoders`), so only `green` was trained.")
if len(headline):
    plots.augmentation_scores(headline)
for (name, metric), rows in headline.groupby(["task", "metric"], sort=False):
    say("**{name}**, {metric}:", name=name, metric=metric.replace("_", " "))
    table = rows.assign(text=with_interval(rows))
    show_table(table.pivot_table("text", "setting", "model", aggfunc="first", sort=False))

# %% [markdown]
# ## What do the decoders look at?
#
# Grad-CAM {cite:p}`selvaraju2017` weighs the power at each frequency and electrode by how much it
# moves `green` towards the right class. If the generator kept what matters, training on real and on
# synthetic epochs gives the same picture. The map of a decoder that scores at chance means nothing.

# %%
if maps:
    plots.grad_cam({name: maps[name] for name in ("real", "synthetic")}, channels)

# %% [markdown]
# ## What it shows

# %% tags=["hide-input"]
overall = metrics.rename("value").rename_axis("metric").reset_index()
study.save_table("vqgan", pd.concat([overall, shifts.assign(metric="spectral_shift_db"), scores]))
say(
    "Fifty codes rebuild a held-out averaged spectrum with a correlation of **{spectrum_r:.2f}**, "
    "against {spectrum_r_of_mean:.2f} for the training mean, using {codebook_use:.0%} of the "
    "codebook.",
    **metrics,
)
for (name, metric), rows in headline.groupby(["task", "metric"], sort=False):
    means = rows.groupby("setting")["value"].mean()
    say(
        "For {name}, the decoders' mean {metric} is {real:.2f} on real epochs, {synthetic:.2f} "
        "with three variations of each added, and {noisy:.2f} with three noisy copies. Set "
        "those gaps against the width of the intervals above.",
        name=name,
        metric=metric.replace("_", " "),
        real=means["real"],
        synthetic=means["real + 3 synthetic"],
        noisy=means["real + 3 noisy"],
    )

# %% [markdown]
# ## References
#
# {cite:t}`upreti2025`, sections 5 and 6.
