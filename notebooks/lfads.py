# %% [markdown]
# # LFADS for event-related EEG
#
# An event-related potential averages trials, and loses each one. Can a model of the *dynamics* keep
# them? LFADS {cite:p}`pandarinath2018` explains each trial as a few factors that evolve by a shared
# rule, from their own starting point and under their own inputs. {cite:t}`turco` apply it to EEG.

# %% tags=["parameters"]
study = "study"  # the study folder
data = ""  # a folder of MNE epochs (*-epo.fif), or of annotated recordings; "": the Lorenz system
condition = "condition"  # the metadata column to compare and decode
window = [-0.1, 0.7]  # s around each annotation, for recordings
trial_rate = 64  # Hz
lfads_passes = None  # None: 20 in the quick profile, 120 in the full
posterior_samples = 50
decoding_seeds = None  # None: 1 in the quick profile, 10 in the full
device = "auto"  # "cpu" or "cuda"

# %% tags=["hide-input"]
import numpy as np
import pandas as pd
import scipy.signal

from eegdr_lib.companions.common import data_name, hold_out, umap_embedding
from eegdr_lib.companions.lfads import analysis, plots
from eegdr_lib.companions.lfads.network import LORENZ, REAL, fit_lfads, infer
from eegdr_lib.companions.lfads.trials import load_trials, lorenz_trials
from eegdr_lib.parameters import parse_list, parse_ranges
from eegdr_lib.plots.networks import overlays, training_curves
from eegdr_lib.plots.page import begin, say, show_source, show_table, warn

study = begin(study, banner=False)
show_source(study, data, data_name(data))

# %% [markdown]
# ## The trials
#
# Without `data`, the trials are simulated, so that the truth is known. The three states of the
# chaotic Lorenz system run for 1 s from each of 65 starts, and are mixed into 32 channels. Each run
# gets a kick between 250 and 750 ms, and is repeated 20 times with noise as large as the signal. A
# repeat plays the part of a subject, and the wing in which a run ends is its condition.
#
# A quarter of the subjects are held out from everything that is trained.

# %%
span = parse_ranges("window", {"window": parse_list(window)})["window"]
trials = load_trials(data, condition, span, trial_rate) if data else lorenz_trials(study.seed)
subjects, conditions = (trials.table[name].to_numpy(str) for name in ("subject", "condition"))
held_out = hold_out(subjects, study.seed)
scaled = (trials.data - trials.data[~held_out].mean(axis=(0, 1))) / trials.data[~held_out].std()
for note in trials.notes:
    warn("{note}", note=note)
say(
    "{n:,} trials of {channels} channels from {subjects} subjects; {held:,} trials are held out.",
    n=len(scaled),
    channels=len(trials.channels),
    subjects=len(set(subjects)),
    held=held_out.sum(),
)

# %% [markdown]
# ## The model
#
# One GRU encoder reads the whole trial and proposes an initial condition $g_0$. Another feeds a
# controller, which proposes an input $u_t$ at each step. A generator runs forward from them:
#
# $$
# \begin{aligned}
# g_t &= \mathrm{GRU}(g_{t-1}, u_t), \qquad f_t = W_f\, g_t, \\
# x_t &\sim \mathcal N(W_x f_t, \sigma^2).
# \end{aligned}
# $$
#
# Training maximises the likelihood, less the KL divergence of $g_0$ from a Gaussian and of $u_t$
# from a slowly drifting one. Inputs thus cost something, and are used only for what the dynamics
# cannot predict. These terms, and an L2 penalty on the recurrent weights, fade in over the first
# third of training. The sizes are those of the paper's Table 2.

# %%
passes = lfads_passes or study.by_profile(quick=20, full=120)
sizes = REAL if data else LORENZ
network, history = fit_lfads(
    scaled[~held_out], subjects[~held_out], sizes, passes, study.seed, device
)
posterior = infer(network, scaled, posterior_samples, study.seed)
training_curves({"LFADS": history.dataset()}, "Negative ELBO per value")

# %% [markdown]
# ## Does it find what was put in?
#
# This can be asked only of the simulated trials. Factors are defined up to a linear mixture, so one
# is fitted on training trials. The inferred pulse is the moment of the largest input. Trials from
# the same start should share an initial condition; ten starts are shown, each in its colour.

# %%
results = []
if trials.states is not None:
    aligned, r2 = analysis.align(posterior.factors, trials.states, held_out)
    pair = {"true state": trials.states[held_out][0].T, "aligned factors": aligned[0].T}
    titles = [f"{state}: R² = {value:.2f}" for state, value in zip("xyz", r2)]
    overlays(trials.times, pair, "State", "Time (s)", titles)

    true = trials.table["pulse_time"].to_numpy()[held_out]
    inferred = analysis.pulse_times(posterior.inputs[held_out], trials.times)
    ten = trials.table["start"].to_numpy() < 10
    points = umap_embedding(posterior.start[ten], 2, study.seed)
    plots.pulses_and_starts(true, inferred, points, trials.table["start"].to_numpy()[ten])

    results += [{"metric": "lorenz_r2", "value": v, "state": s} for s, v in zip("xyz", r2)]
    results += [{"metric": "pulse_time_r", "value": np.corrcoef(true, inferred)[0, 1]}]
    say(
        "The paper reports R² of 0.80, 0.77 and 0.89. Pulse times correlate at **{r:.2f}** here. "
        "The inputs are the last thing to be learned, and need the full profile.",
        r=results[-1]["value"],
    )

# %% [markdown]
# ## What survives the bottleneck?
#
# The reconstruction keeps what the channels share and what is smooth in time, so its spectrum lies
# below the data's, most of all at high frequencies. Beside it: the field power of the average input
# and of the average trial. If the controller carries the response to the event, they rise together.

# %%
rate = 1 / np.diff(trials.times).mean()
spectra, powers = {}, {}
for name, values in {"held-out trials": scaled, "rebuilt": posterior.rebuilt}.items():
    freqs, psd = scipy.signal.periodogram(values[held_out], rate, "hann", axis=1)
    spectra[name] = 10 * np.log10(psd.mean(axis=(0, 2))[None, 1:-1])
for name, values in {"average trial (ERP)": scaled, "average input": posterior.inputs}.items():
    powers[name] = analysis.field_power(values[held_out])[None]
overlays(freqs[1:-1], spectra, "Relative power (dB)")
overlays(trials.times, powers, "Field power (0 to 1)", "Time (s)")

explained = 1 - np.var((scaled - posterior.rebuilt)[held_out]) / np.var(scaled[held_out])
results += [
    {"metric": "reconstruction_r2", "value": explained},
    {"metric": "field_power_r", "value": np.corrcoef(*powers.values())[0, 1]},
]

# %% [markdown]
# ## Do the factors differ between conditions?
#
# LFADS never sees a condition, so all subjects may be used here. The test pairs each subject's mean
# level of a factor in the two commonest conditions, with Holm's correction over the factors.

# %%
plots.factors_by_condition(posterior.factors, trials.times, trials.table)
pair = list(trials.table["condition"].value_counts().index[:2])
tests = analysis.condition_tests(posterior.factors, trials.table, pair)
say("**{a}** minus **{b}**:", a=pair[0], b=pair[1])
show_table(tests)

# %% [markdown]
# ## Where on the scalp, and how many?
#
# Each map shows the share of a channel's variance that one factor explains; for simulated trials it
# is random, like their mixing. Factors are not orthogonal, so two can have the same map. Their
# principal components tell how many are really in use.

# %%
shares = analysis.explained_variance(posterior.factors[held_out], scaled[held_out])
plots.variance_maps(shares, trials.channels)
plots.factor_components(posterior.factors, conditions)

# %% [markdown]
# ## Can the condition be decoded?
#
# A GRU classifier with class weights (the paper's Table 3) reads each trial's factors. It is
# compared with the same classifier on as many components from ICA and factor analysis, which know
# nothing of time, and on random numbers. The score is macro F1 on held-out subjects.

# %%
sources = {"lfads": posterior.factors}
sources |= analysis.static_factors(scaled, held_out, sizes.factors, study.seed)
seeds = decoding_seeds or study.by_profile(quick=1, full=10)
runs = analysis.decode(sources, trials.table, held_out, seeds, study.by_profile(quick=15, full=60))
decoding = runs.groupby("model", sort=False)["f1"].agg(f1="mean", f1_sd="std", seeds="size")
show_table(decoding.rename(columns={"f1": "F1", "f1_sd": "SD over seeds"}))

# %% [markdown]
# ## What it shows

# %% tags=["hide-input"]
scores = decoding[["f1", "f1_sd"]].reset_index().melt("model", var_name="metric").dropna()
paired = tests.assign(metric="condition_p_holm", value=tests["p_holm"])[
    ["metric", "value", "factor"]
]
study.save_table("lfads", pd.concat([pd.DataFrame(results), scores, paired]))
say(
    "{factors} factors explain **{r2:.0%}** of the held-out trials' variance. The best decoding is "
    "from **{best}** (F1 {top:.2f}); LFADS gives {lfads:.2f}, and random numbers {random:.2f}. "
    "Seeds vary only the classifier, so a gap of a few deviations may not hold for other subjects.",
    factors=sizes.factors,
    r2=explained,
    best=decoding["f1"].idxmax(),
    top=decoding["f1"].max(),
    lfads=decoding.loc["lfads", "f1"],
    random=decoding.loc["random", "f1"],
)

# %% [markdown]
# ## References
#
# The experiments: {cite:t}`turco`. The model: {cite:t}`pandarinath2018`.
