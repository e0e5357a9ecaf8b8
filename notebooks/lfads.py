# %% [markdown]
# # LFADS for event-related EEG
#
# An event-related potential (ERP) averages trials, and loses each one. Can a model of the
# *dynamics* keep them? LFADS, or latent factor analysis via dynamical systems
# {cite:p}`pandarinath2018`, explains each trial by a few time courses, its *factors*. They evolve
# by a rule that all trials share, from their own starting point and under their own inputs.
# {cite:t}`turco` apply it to EEG.

# %% tags=["parameters"]
study = "study"  # the study folder
data = ""  # a folder of MNE epochs (*-epo.fif), or of annotated recordings; "": the Lorenz system
condition = "condition"  # with `data`, the metadata column to compare and decode
window = [-0.1, 0.7]  # s around each annotation, for recordings
trial_rate = 64  # Hz, for `data`
lorenz_noise = 10.0  # in each step of a simulated channel, as a multiple of its signal
lorenz_trials = None  # None: 4,000 in the quick profile, 12,000 in the full
lfads_passes = None  # None: 20 in the quick profile; in the full 120, or 50 for the Lorenz system
posterior_samples = 50  # the draws of the factors that are averaged for each trial
decoding_seeds = None  # None: 1 in the quick profile, 10 in the full
device = "auto"  # "cpu" or "cuda"

# %% tags=["hide-input"]
from functools import partial

import numpy as np
import pandas as pd
import scipy.signal
from sklearn.decomposition import PCA, FactorAnalysis, FastICA

from eegdr_lib import evaluation, plots
from eegdr_lib.companions import lfads
from eegdr_lib.page import (
    begin,
    parse_list,
    say,
    show_against_library,
    show_contest,
    show_table,
    warn,
    warn_of_unknown_people,
    warn_unused,
)

study = begin(study, data=data)

# %% [markdown]
# ## The trials
#
# Without `data`, the trials are simulated, so that the truth is known. The Lorenz system has three
# states, x, y and z, which circle chaotically around one of two *wings*. They run for 1 s, get a
# kick between 250 and 750 ms, and are mixed into 32 channels. **Every trial is a trajectory of its
# own**, so a held-out one cannot be remembered. By default the noise is ten times the signal.
# Trials are dealt out to 20 simulated subjects, and the wing in which one ends is its condition.
#
# A quarter of the subjects are held out from everything that is trained. For MNE epochs, the
# subject is the metadata's `subject`, or else the file's name up to its first underscore.

# %%
if data:
    trials = lfads.load_trials(data, condition, window, trial_rate)
else:
    n_trials = lorenz_trials or study.by_profile(quick=4000, full=12_000)
    trials = lfads.lorenz_trials(study.seed, n_trials, repeats=1, noise=lorenz_noise, averaged=4)
    trials.table["subject"] = trials.table["start"] % 20
subjects = trials.table["subject"].to_numpy(str)
conditions = trials.table["condition"].to_numpy(str)
held_out = lfads.hold_out(subjects, study.seed)
scaled = (trials.data - trials.data[~held_out].mean(axis=(0, 1))) / trials.data[~held_out].std()

# %% tags=["hide-input"]
if data:
    warn_unused(
        "the trials are not simulated",
        lorenz_noise=lorenz_noise != 10,
        lorenz_trials=lorenz_trials is not None,
    )
else:
    warn_unused(
        "the trials are simulated",
        condition=condition != "condition",
        window=parse_list(window) != [-0.1, 0.7],
        trial_rate=trial_rate != 64,
    )
for note in trials.notes:
    warn("{note}", note=note)

# %% [markdown]
# ## The model
#
# LFADS is made of GRUs, which are small neural networks with a memory. One reads the whole trial
# and proposes a starting point $g_0$. Another proposes an input $u_t$ at each step. A third, the
# generator, runs forward from them, and gives the factors $f_t$ and from those the channels $x_t$:
#
# $$
# \begin{aligned}
# g_t &= \mathrm{GRU}(g_{t-1}, u_t), \qquad f_t = W_f\, g_t, \\
# x_t &\sim \mathcal N(W_x f_t, \sigma^2).
# \end{aligned}
# $$
#
# Training makes the trials as likely as it can, but pays for an unusual starting point, for inputs
# that do more than drift, and for large weights. So inputs are used only for what the dynamics
# cannot predict. These costs fade in over the first third of training, so the loss may rise there.
# For EEG, the sizes are those of the paper's Table 2. The same network untrained is one control.

# %%
passes = lfads_passes or study.by_profile(quick=20, full=120 if data else 50)
sizes = lfads.REAL if data else lfads.NOISY_LORENZ
training_trials = scaled[~held_out]
training_subjects = subjects[~held_out]
network, history = lfads.fit_lfads(
    training_trials, training_subjects, sizes, passes, study.seed, device, study.path
)
untrained, _ = lfads.fit_lfads(training_trials, training_subjects, sizes, 0, study.seed, device)
plots.training_curves({"LFADS": history.dataset()}, "Loss (negative ELBO)")

# %% [markdown]
# Training takes many trials, but the analysis does not. Of simulated trials it keeps the first
# 1,300, once the linear controls have learned from as many as LFADS did.

# %%
if not data:
    n_analysed = 1300
    rows = ~held_out | (np.arange(n_trials) < n_analysed)
    linear_states = lfads.linear_estimates(scaled[rows], trials.states[rows], held_out[rows])
    trials = trials.first(n_analysed)
    scaled = scaled[:n_analysed]
    held_out = held_out[:n_analysed]
    subjects = subjects[:n_analysed]
    conditions = conditions[:n_analysed]
posterior = lfads.infer(network, scaled, posterior_samples, study.seed)
posteriors = {"LFADS": posterior, "untrained": lfads.infer(untrained, scaled, 5, study.seed)}

# %% tags=["hide-input"]
say(
    "LFADS has learned from {training:,} trials of {channels} channels. It is scored on "
    "{scored:,} trials of {subjects} other subjects.",
    training=len(training_trials),
    channels=len(trials.channels),
    scored=held_out.sum(),
    subjects=len(set(subjects[held_out])),
)

# %% [markdown]
# Every score from here on is also computed without each held-out subject in turn. That shows how
# much it depends on who was held out, and gives the intervals at the end.

# %%
unit = "subject" if data else "simulated subject"
score_models = partial(lfads.paired_scores, units=subjects[held_out], unit=unit)
scores = {}  # by metric

# %% [markdown]
# ## Does it find what was put in?
#
# This can be asked only of simulated trials. Any linear mixture of the factors explains the trials
# equally well, so we take the one that best matches the true states of the training trials.
# Principal component analysis (PCA) gets the same help, with and without smoothing. The *supervised
# filter* is no fair rival, since it is trained on the true states of whole trials: given enough of
# them, it shows the most that any linear method could do. The figure shows one held-out trial.


# %%
def state_r2(estimate, kept, axes=(0, 1, 2)):
    """The mean R² of some of the states, in the held-out trials that are kept."""
    truth = trials.states[held_out][kept]
    r2 = 1 - np.mean((estimate[kept] - truth) ** 2, axis=(0, 1)) / truth.var(axis=(0, 1))
    return r2[list(axes)].mean()


r2_by_state = {}
if not data:
    estimates = {
        name: lfads.align(inferred.factors, trials.states, held_out)[0]
        for name, inferred in posteriors.items()
    }
    estimates |= linear_states
    panels = {}
    for axis, state in enumerate("xyz"):
        r2_by_state[state] = score_models(estimates, score=partial(state_r2, axes=[axis]))
        truth = trials.states[held_out][0, :, axis]
        panels[f"State {state}"] = {"true": truth, "LFADS": estimates["LFADS"][0, :, axis]}
    plots.curves(trials.times, panels, "Time (s)", "Value of the state")
    lfads.show_recovery(r2_by_state)

    del estimates["supervised filter"]
    scores["mean_lorenz_r2"] = score_models(estimates, score=state_r2)

# %% [markdown]
# The kick is the one thing that the dynamics cannot predict, so it should be the moment of the
# largest input. In strong noise, expect it to be missed.


# %%
def kick_correlation(inferred_times, kept):
    if np.ptp(inferred_times[kept]) == 0:  # always the same guess, which tells nothing
        return 0.0
    return np.corrcoef(true_times[kept], inferred_times[kept])[0, 1]


if not data:
    true_times = trials.table["pulse_time"].to_numpy()[held_out]
    kick_times = {}
    for name, inferred in posteriors.items():
        input_size = np.abs(inferred.inputs[held_out]).max(axis=2)
        kick_times[name] = trials.times[input_size.argmax(axis=1)]
    kick_times["a constant guess"] = np.full(len(true_times), 0.5)
    scores["pulse_time_r"] = score_models(kick_times, score=kick_correlation)
    pairs = {"Held-out trials": (true_times, kick_times["LFADS"])}
    plots.scatter_pairs(pairs, "Time of the kick (s)", "Time of the largest input (s)")

# %% [markdown]
# ## What do the factors keep?
#
# Trials that are rebuilt from the factors keep only what the channels share and what is smooth in
# time. The gap between their spectrum and the data's is what LFADS drops.

# %%
rate = 1 / np.diff(trials.times).mean()
spectra = {}
for name, values in {"held-out trials": scaled, "rebuilt": posterior.rebuilt}.items():
    freqs, psd = scipy.signal.periodogram(values[held_out], rate, "hann", axis=1)
    spectra[name] = 10 * np.log10(psd.mean(axis=(0, 2))[1:-1])
plots.curves(freqs[1:-1], {"": spectra}, "Frequency (Hz)", "Relative power (dB)")

# %% [markdown]
# PCA with as many components may rebuild more of the variance, since it copies some noise too.

# %%
held_out_trials = scaled[held_out]
n_components = min(sizes.factors, len(trials.channels))
pca = PCA(n_components).fit(np.vstack(scaled[~held_out]))
rebuilt = {name: inferred.rebuilt[held_out] for name, inferred in posteriors.items()}
projected = pca.inverse_transform(pca.transform(np.vstack(held_out_trials)))
rebuilt["PCA"] = projected.reshape(held_out_trials.shape)
paired = lfads.paired_reconstruction(held_out_trials, rebuilt, subjects[held_out], unit)
scores["reconstruction_r2"] = paired

r2 = 1 - np.var(held_out_trials - rebuilt["LFADS"]) / np.var(held_out_trials)
show_against_library("The share of the variance that LFADS rebuilds", r2, paired.overall["LFADS"])

# %% [markdown]
# ## Does the input carry the response to the event?
#
# *Field power* is how much the channels of an average trial differ at each moment. If the inputs
# carry the response, their field power rises and falls with that of the ERP.


# %%
def field_power(values, kept):
    """From 0 to 1: the spread of the kept trials' average over channels, or its size for one."""
    average = values.mean(axis=0, where=kept[:, None, None])
    power = average.std(axis=1) if average.shape[1] > 1 else np.abs(average[:, 0])
    return (power - power.min()) / (np.ptp(power) + 1e-300)


def field_power_r(model_inputs, kept):
    return np.corrcoef(field_power(held_out_trials, kept), field_power(model_inputs, kept))[0, 1]


inputs = {name: inferred.inputs[held_out] for name, inferred in posteriors.items()}
scores["field_power_r"] = score_models(inputs, score=field_power_r)

all_trials = np.ones(len(held_out_trials), bool)
powers = {
    "average trial (ERP)": field_power(held_out_trials, all_trials),
    "average input": field_power(inputs["LFADS"], all_trials),
}
plots.curves(trials.times, {"": powers}, "Time (s)", "Field power (0 to 1)")

# %% [markdown]
# ## Do the factors differ between conditions?
#
# LFADS never sees a condition, so all subjects may be used here. A line is the mean over subjects,
# and its shade the standard error. The test pairs each subject's mean level of a factor in the two
# commonest conditions, and is corrected for the number of factors by Holm's method.

# %%
drawn_conditions = np.unique(conditions)[:7].tolist()  # there are seven colours
panels = {}
for number, factor in enumerate(np.moveaxis(posterior.factors, 2, 0), 1):
    by_subject = pd.DataFrame(factor).groupby([conditions, subjects]).mean()
    lines = {}
    for name in drawn_conditions:
        mean = by_subject.loc[name].mean()
        standard_error = by_subject.loc[name].sem().fillna(0)
        lines[name] = [mean, mean - standard_error, mean + standard_error]
    panels[f"Factor {number}"] = lines
plots.curves(trials.times, panels, "Time (s)", "Factor (arbitrary units)")

pair = list(trials.table["condition"].value_counts().index[:2])
tests = lfads.condition_tests(posterior.factors, trials.table, pair)
say("**{first}** against **{second}**:", first=pair[0], second=pair[1])
show_table(tests)

# %% [markdown]
# ## How many factors are in use, and where?
#
# Two factors can carry the same time course, so we count their principal components. For recorded
# trials, maps then show the share of each channel's variance that a factor explains. Simulated
# channels are mixed at random, so they get none.

# %%
shares = PCA().fit(np.vstack(posterior.factors)).explained_variance_ratio_
n_in_use = 1 + np.searchsorted(shares.cumsum(), 0.95)
say("Of {total} components, {n} hold 95% of the factors' variance.", n=n_in_use, total=len(shares))

has_position = np.isin(trials.channels, trials.electrodes)
if data and has_position.sum() >= 4:
    factors = evaluation.standardise(np.vstack(posterior.factors[held_out]))
    signals = evaluation.standardise(np.vstack(held_out_trials))[:, has_position]
    explained = (factors.T @ signals / len(factors)) ** 2  # squared correlations (factor, channel)
    maps = {f"Factor {number}": share for number, share in enumerate(explained, 1)}
    plots.topomaps(maps, trials.electrodes, vlim=(0, explained.max()))

# %% [markdown]
# ## Can the condition be decoded?
#
# A GRU classifier (the paper's Table 3) reads each trial's factors, and names its condition. The
# controls give the same classifier as many time courses from independent component analysis (ICA)
# and from factor analysis, which know nothing of time, and random numbers. The score is the F1 of
# held-out subjects, averaged over the conditions: it is 1 if none is missed and none named wrongly.

# %%
sources = {"LFADS": posterior.factors}
shape = *scaled.shape[:2], n_components
training_samples = np.vstack(scaled[~held_out], dtype=float)
stride = max(1, len(training_samples) // 30_000)
static_models = {
    "ica": FastICA(n_components, max_iter=1000, random_state=study.seed),
    "factor_analysis": FactorAnalysis(n_components, tol=1.0, random_state=study.seed),
}
for name, model in static_models.items():
    model.fit(training_samples[::stride])
    sources[name] = model.transform(np.vstack(scaled)).reshape(shape)
sources["random"] = np.random.default_rng(study.seed).standard_normal(shape)

# %%
seeds = decoding_seeds or study.by_profile(quick=1, full=10)
decoding_passes = study.by_profile(quick=15, full=60)
predictions = lfads.predict_conditions(sources, trials.table, held_out, seeds, decoding_passes)
runs, scores["decoding_f1"] = lfads.paired_f1(
    predictions, conditions[held_out], subjects[held_out], unit
)
lfads.show_decoding(runs)

# %% [markdown]
# Each seed trains the classifier afresh. With few seeds, part of a gap may be the luck of that
# training.
#
# ## What it shows

# %%
overall = pd.DataFrame([paired.overall for paired in scores.values()], index=list(scores))
contest = lfads.against_controls(overall, paired=scores if trials.subjects_known else None)
study.save_table("lfads", lfads.lfads_rows(contest, r2_by_state, runs, tests))

# %% tags=["hide-input"]
show_contest("LFADS", contest)
if not trials.subjects_known:
    warn_of_unknown_people()
if study.settings.profile == "quick":
    warn("The quick profile is too short to learn the dynamics fully, or the inputs at all.")

# %% [markdown]
# For the three Lorenz states, the paper reports an $R^2$ of 0.80, 0.77 and 0.89, at a level of
# noise that it does not state.
#
# ## Things to try
#
# - Set `lorenz_noise = 1`. Is there anything left for LFADS to add to smoothing and PCA?
# - Set `lorenz_trials = 300`, which is about what an ERP experiment has. Can LFADS learn the
#   dynamics from so few?
# - Set `posterior_samples = 1`. How much of the score comes from averaging over draws?

# %% [markdown]
# ## References
#
# The experiments: {cite:t}`turco`. The model: {cite:t}`pandarinath2018`.
