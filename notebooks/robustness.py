# %% [markdown]
# # Another room, another amplifier
#
# What is a physical model for? One answer is that its parameters should belong to the person, and
# stay put when the recording changes. We disturb the signals of held-out people, leave everything
# that was trained as it is, and see what moves. All the disturbances are **simulated**.

# %% tags=["parameters"]
study = "study"  # the study folder
disturbances = {
    "muscle": [2, 4, 8],  # times the power in the band's top third, as from 30 to 45 Hz
    "low_pass": [40, 35, 30],  # Hz
    "high_pass": [0.5, 1, 2],  # Hz
    "noise": [2, 4, 8],  # µV
    "gain": [0.5, 2, 4],  # times the amplitude
}
disturbed_epochs = None  # over all recordings; None: 400 in the quick profile, 3000 in the full
device = "auto"  # "cpu" or "cuda"

# %% tags=["hide-input"]
import numpy as np
import scipy.signal

from eegdr_lib import page, plots, results, welch

study = page.begin(study)

# %% [markdown]
# We test the methods that read the averaged spectrum. A study does not keep the code of your own
# methods. To include one, name it in `own_methods`, as in `{"factors_avg": FactorAnalysis(8)}`.

# %%
own_methods = {}
methods = results.methods_to_disturb(study, own_methods)
page.show_undisturbed(study, methods)

# %% [markdown]
# ## One disturbance, one method
#
# Suppose that another hospital's amplifier cuts off the top third of the band. We take one epoch
# from each of up to 30 people whom the first fold holds out, and pass it through such a *low-pass*
# filter. The figure shows their median spectrum, with the middle half shaded.

# %%
rows = study.labels[study.held_out[0]].drop_duplicates("subject").index[:30].to_numpy()
signal = study.epochs["signal"][rows].values.astype(float)  # (epoch, channel, time)

corner = max(5, round(2 / 3 * study.freqs[-1]))  # Hz
low_pass = scipy.signal.butter(4, corner, "lowpass", fs=128, output="sos")
mirrored = np.concatenate([signal[..., ::-1], signal], axis=-1)  # lets the filter settle first
filtered = scipy.signal.sosfilt(low_pass, mirrored)[..., signal.shape[-1] :]

psd_before = welch(signal, study.freqs).mean(axis=1)
psd_after = welch(filtered, study.freqs).mean(axis=1)
spectra = {"as recorded": psd_before, f"low-pass at {corner} Hz": psd_after}
plots.spectra({"": spectra}, freqs=study.freqs)

# %% [markdown]
# The brains are the same, so ideally a method gives the same numbers, its *latents*, for both
# spectra. We measure how far each latent moves in standard deviations between the cohort's people.
# The *shift* is the root mean square of those moves: at 1, a person has moved as far as people
# differ.

# %%
if methods:
    method = "pca_avg" if "pca_avg" in methods else methods[0]
    encoder = results.first_fold_encoder(study, method, own_methods)
    moves = encoder.transform(psd_after[:, None]) - encoder.transform(psd_before[:, None])

    z = study.latents(method)["z"].isel(fold=0).to_pandas()  # (epoch, feature)
    spread = z.groupby(study.labels["subject"]).mean().std(ddof=0).replace(0, np.inf)
    shift = np.sqrt(np.mean((moves / spread.to_numpy()) ** 2))

    library_shift = results.first_fold_shift(study, method, encoder, rows, ("low_pass", corner))
    page.show_against_library(f"The shift of “{plots.method_title(method)}”", shift, library_shift)

# %% [markdown]
# ## How far do the latents move?
#
# The library does the same for every method, fold and disturbance, and averages several epochs of
# each person. No disturbance uses a formula of the measurement model, so a fit cannot simply undo
# it.
#
# | disturbance | what is done to the cleaned signal |
# |---|---|
# | muscle | six sources at the forehead, temples and neck are added, which wax and wane |
# | low-pass | the filter above is applied |
# | high-pass | a filter of order 1 removes slow waves, as a short time constant does |
# | noise | white noise is added, independently in each channel |
# | gain | the whole signal is multiplied |
#
# Each panel's title lists its strengths in order. A latent that says nothing does not move either,
# so read the figure beside the scores below.

# %%
max_epochs = disturbed_epochs or study.by_profile(quick=400, full=3000)
table = results.robustness_table(study, disturbances, max_epochs, own_methods)
study.save_table("robustness", table)
plots.latent_shifts(table)

# %% [markdown]
# ## What does the prediction lose?
#
# The linear read-out of the results chapters is trained on undisturbed people, and scored per
# recording on the disturbed ones: by balanced accuracy, or by R² for a number. Each cell gives the
# undisturbed score, and the lowest that any disturbance left. Only some epochs of each recording
# are used, so the first can differ a little from the results chapters'.
#
# A method at chance has nothing to lose, and a loss of a few hundredths may be one or two people.
# `results/robustness.csv` has the score under every disturbance.

# %% tags=["hide-input"]
page.show_losses(study, table)

# %% [markdown]
# ## What it shows

# %% tags=["hide-input"]
page.show_steadiest(table)

# %% [markdown]
# ## Things to try
#
# - Set `disturbances = {"noise": [1, 16], "high_pass": [4]}`. Which methods survive a very noisy
#   amplifier, and which depend on the delta band?
# - Set `disturbed_epochs = 1`, which leaves one epoch of each recording. How much of the ranking
#   stays?

# %% [markdown]
# ## References
#
# {cite:t}`goncharova2003` show where on the head, and at which frequencies, muscle appears.
