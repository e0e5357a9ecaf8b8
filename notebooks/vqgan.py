# %% [markdown]
# # Discrete codes and synthetic EEG
#
# Can an epoch be written as 50 letters from an alphabet of 256? If so, changing a few letters gives
# a new epoch that is almost the same person's. {cite:t}`upreti2025` make training data this way,
# and report better *decoders*, which are networks that read a label from EEG. We ask whether that
# holds on this study's epochs.

# %% tags=["parameters"]
study = "study"  # the study folder
vqgan_passes = None  # None: 20 in the quick profile, 30 in the full
vqgan_folds = None  # how many of the study's folds to use; None: 1 if quick, 2 if full
replaced_codes = [5, 10]  # in a variation, both for the figures and for the decoders
similarities = [75, 50, 25, 0]  # per cent; of the variations that are drawn and exported
training_similarity = 50  # per cent; of those that the decoders learn from
export_format = "edf"  # or "fif"
class_task = None  # None: the first task with classes
numeric_task = None  # None: the first task that is a number
decoder_steps = None  # most batches for each decoder; None: 25 if quick, 1,000 if full
device = "auto"  # "cpu" or "cuda"

# %% tags=["hide-input"]
import numpy as np
import pandas as pd
from sklearn.metrics import r2_score

from eegdr_lib import FREQS, InputError, plots, welch
from eegdr_lib.companions import vqgan
from eegdr_lib.page import (
    begin,
    parse_list,
    say,
    show_against_library,
    show_contest,
    show_measures,
    warn,
)

study = begin(study)
channels = study.epochs["channel"].values.tolist()
if export_format not in ("edf", "fif"):
    raise InputError(f"export_format must be edf or fif, got {export_format!r}.")
tasks = vqgan.decoded_tasks(study, class_task, numeric_task)

# %% [markdown]
# ## The VQ-GAN
#
# The model is a VQ-GAN: a vector-quantised generative adversarial network. Its encoder turns the
# signal into 50 vectors. Each is replaced by the nearest of the 256 in a *codebook*, whose number
# is its *code*. That is 400 bits: far too few for a waveform. So the generator also takes noise,
# and makes a signal with the epoch's rhythms, their course and their coherence, but with waves of
# its own. The loss has three parts:
#
# $$ \mathcal L = \| \log P - \log \hat P \|^2 + \beta\, \| h - c \|^2 - \lambda\, D(\hat x). $$
#
# The first compares the spectra of the two signals. The second keeps each vector $h$ near its code
# $c$. In the third, another network, the *critic* $D$, learns to tell generated signals from real
# ones.
#
# It has four controls: the same network *without its critic*, the same *untrained*, the *training
# mean*, and a *spectral codebook*, which codes spectra linearly and colours Gaussian noise with
# them. Each fold has its own of each, which see that fold's training subjects only.

# %%
passes = vqgan_passes or study.by_profile(quick=20, full=30)
n_folds = vqgan_folds or study.by_profile(quick=1, full=2)
folds = vqgan.fit_folds(study, n_folds, passes, device, controls=True)
first_fold = folds[0]
plots.training_curves({"Generator, first fold": first_fold.generator.history_.dataset()}, "Loss")

# %% [markdown]
# Training epochs are stretched and rescaled at random, so the two losses do not compare.
#
# ## What do the codes keep?
#
# A synthetic epoch should have the rhythms of the real one, and none of its individual waves.

# %%
stride = max(1, len(first_fold.test) // 40)  # about 40 epochs
real = study.epochs["signal"][first_fold.test[::stride]].values
varied = vqgan.variations(
    first_fold, real, parse_list(replaced_codes), parse_list(similarities), study.seed
)
unchanged = (0, 100)  # no codes replaced, and 100% similar
rebuilt = varied[unchanged]
plots.traces({"Held out": real[0, :, :640], "Synthetic": rebuilt[0, :, :640]}, channels)

panels = {
    f"Example {number}": {
        "held out": [welch(real[row]).mean(axis=0)],
        "synthetic": [welch(rebuilt[row]).mean(axis=0)],
    }
    for number, row in enumerate([0, len(real) // 2, -1], 1)
}
plots.spectra(panels)

# %% [markdown]
# The table sets each held-out epoch against its copy.
#
# - **Spectra** are compared by the correlation of their logarithms and by their error in dB. All
#   EEG spectra look alike, so the training mean scores well with no codes.
# - **Coherence** is the correlation of each two channels, in four bands.
# - **Kurtosis, skewness and alpha bursts** are what no spectrum fixes, so here, if anywhere, a
#   critic should help. A *mismatch* of 0 means that they are distributed alike in real and
#   synthetic epochs, and 1 that they do not overlap.
# - The **alpha peak** is the highest point between 7 and 13 Hz.

# %%
compared, paired = vqgan.paired_generators(study, folds)
show_measures(compared)

# %% [markdown]
# Ridge regression reads the alpha peak from the codes as follows. The report reaches an $R^2$ of
# 0.62 on its own data.

# %%
peaks = pd.concat([vqgan.predict_alpha_peak(study, fold) for fold in folds])
pairs = {"Held-out epochs": (peaks["true"].to_numpy(), peaks["predicted"].to_numpy())}
plots.scatter_pairs(pairs, "Alpha peak (Hz)", "From the codes (Hz)")

r2 = r2_score(peaks["true"], peaks["predicted"])
show_against_library("The R² of these points", r2, compared.at["alpha_peak_r2", "VQ-GAN"])

# %% [markdown]
# ## Does it hand back its training data?
#
# For each epoch we find the nearest training epoch, by its channels' spectra and by its waveform.
# Real held-out epochs show how near a stranger comes. A waveform correlation above theirs would be
# a copy. Synthetic spectra will be nearer, partly because they have less noise of their own. The
# two synthetic columns share that, so their gap is what the source's presence in training adds.

# %%
nearest = vqgan.nearness(study, first_fold)
show_measures(nearest)

# %% [markdown]
# ## How much does a variation change?
#
# A *variation* of an epoch has a few of its codes replaced, at random places. A *similarity* of at
# least 75% allows only the nearest quarter of the other codes, and 0% allows any. The noise stays
# the same, so all of the change comes from the codes. The figure shows it for one epoch, and the
# table for many.

# %%
unchanged_psd = welch(rebuilt)
panels = {}
rows = []
for (count, similarity), epochs in varied.items():
    if (count, similarity) != unchanged:
        psd = welch(epochs)
        change_db = 10 * np.log10(psd / unchanged_psd)
        rows.append((count, similarity, np.sqrt(np.mean(change_db**2))))
        first_epoch_db = 10 * np.log10(psd[0].mean(axis=0) / unchanged_psd[0].mean(axis=0))
        lines = panels.setdefault(f"{count} codes replaced", {})
        lines[f"similarity ≥ {similarity}%"] = first_epoch_db
octave_axis = {"xscale": "log", "xticks": [2, 4, 8, 16, 32]}
plots.curves(FREQS, panels, "Frequency (Hz)", "Change in power (dB)", **octave_axis)

shifts = pd.DataFrame(rows, columns=["replaced", "similarity", "value"])
vqgan.show_shifts(shifts)

# %% [markdown]
# **Variations are not anonymous.** They are made to keep what is individual about a recording, and
# a spectrum can identify a person. Treat them like the recordings they came from. The files are
# marked as synthetic in their headers.

# %%
for (count, similarity), epochs in varied.items():
    name = f"synthetic_{count}codes_{similarity}similar_eeg.{export_format}"
    vqgan.export(epochs[:6], channels, study.path / "synthetic" / name)
say("{n} example files are in the study's folder `synthetic/`.", n=len(varied))

# %% [markdown]
# ## Does synthetic data help a decoder?
#
# - The **covariance network** (`green`) reads how the channels vary together in each band. It
#   follows the report's description of the network GREEN.
# - The **retrained critic** (`critic`) is the VQ-GAN's critic, with a new last layer.
# - The **shallow network** (`shallow`) and the **Inception network** (`inception`) read a second or
#   two of signal. They are ShallowFBCSPNet and EEGInception from the package braindecode.
#
# Each is trained on real epochs, on variations of them, or on both. The last row is the control:
# copies with plain noise added, which need no generator. Each trains until it stops improving on
# some of the training subjects, and is scored on **real** epochs of held-out subjects, with 95%
# intervals over subjects.

# %%
steps = decoder_steps or study.by_profile(quick=25, full=1000)
scores, maps = vqgan.augmentation(
    study, folds, tasks, steps, device, parse_list(replaced_codes), training_similarity
)
vqgan.show_decoders(scores)

# %% [markdown]
# ## What does a decoder look at?
#
# For a task with classes, the method Grad-CAM {cite:p}`selvaraju2017` shows which frequencies and
# electrodes push the covariance network towards the right class. If the generator kept what
# matters, training on real and on synthetic epochs gives the same picture. A decoder with shuffled
# weights shows how much of a picture the data make alone.

# %%
if maps:
    shown = {f"trained on {name}": maps[name] for name in ("real", "synthetic")}
    shown["shuffled weights"] = maps["shuffled weights"]
    lines = {name: relevance.sum(axis=1) for name, relevance in shown.items()}
    freqs = vqgan.wavelet_power(real[0]).index
    plots.curves(freqs, {"": lines}, "Frequency (Hz)", "Push towards the class", **octave_axis)
    scalp = {name: relevance.sum(axis=0) for name, relevance in shown.items()}
    plots.topomaps(scalp, channels, vlim=(0, np.max(list(scalp.values()))))

# %% [markdown]
# ## What it shows
#
# First the VQ-GAN is set against its simpler controls, and then against itself without the critic.
# Each network is trained once in a fold, so a small gap between those two may be luck.

# %%
lower_is_better = ["error", "distance"]
quality = compared.drop(index="codebook_use")
contest = vqgan.against_controls(quality.drop(columns="without critic"), lower_is_better, paired)
errors = quality[["VQ-GAN", "without critic"]].filter(regex="error|distance", axis="index")
critic_contest = vqgan.against_controls(errors, lower_is_better, paired)
study.save_table("vqgan", vqgan.vqgan_rows(contest, compared, nearest, shifts, scores))

# %% tags=["hide-input"]
show_contest("The VQ-GAN", contest, explain=False)
show_contest("With its critic, the network", critic_contest)

# %% [markdown]
# The decoders' scores are averaged below. No interval is known for the gaps between these averages,
# so they show no gain or loss.

# %% tags=["hide-input"]
vqgan.say_augmentation(scores)
if study.settings.profile == "quick":
    warn("The quick profile may be too short for the critic to help, or the decoders to converge.")

# %% [markdown]
# ## Things to try
#
# - Set `replaced_codes = [25]`, which is half of an epoch's codes. Does a decoder still learn the
#   label from such variations?
# - Set `similarities = [95, 0]`. How much less does the spectrum move if only the very nearest
#   codes are allowed?
# - Set `training_similarity = 0`, so that any code may replace another. Do the decoders notice?

# %% [markdown]
# ## References
#
# {cite:t}`upreti2025`, sections 5 and 6.
