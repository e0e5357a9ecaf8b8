# %% [markdown]
# # Which parameters can be believed?
#
# A model can fit well while its parameters mean little: if many sets give the same spectrum, the
# optimiser's choice among them is arbitrary. {cite:t}`heiler2025` blames this for the poor geometry
# of fitted parameters. Here we measure it, and end with a list of what may be interpreted.

# %% tags=["parameters"]
study = "study"  # the study folder
simulated_epochs = None  # for each model; None: 500 in the quick profile, 3000 in the full
posterior_passes = None  # as in the chapter `measured`; None: use the package's network
temperatures = [0.001, 0.002, 0.004, 0.007, 0.012, 0.025]  # of the posterior, to compare
shown_fit = "ctm_map"  # or "ctm_npe", "ctm", "jansen_rit", "wong_wang" or "hopf"
device = "auto"  # "cpu" or "cuda"

# %% tags=["hide-input"]
import math

import numpy as np
import pandas as pd
import scipy.stats

from eegdr_lib import (
    evaluation,
    fit_measured,
    fit_spectra,
    get_model,
    log_z,
    make_method,
    page,
    plots,
    results,
)

study = page.begin(study)
# No label goes into these, so their results are kept for the next run of this chapter.
fit_spectra = results.remembered(study, fit_spectra)
fit_measured = results.remembered(study, fit_measured)
recovery_spectra = results.remembered(study, evaluation.recovery_spectra)
recovery = results.remembered(study, evaluation.recovery)
measured_recovery = results.remembered(study, evaluation.measured_recovery)

# %% [markdown]
# ## Can one known parameter be recovered?
#
# Nobody knows a real brain's parameters, so we make brains whose parameters we do know. We draw
# stable ones for the corticothalamic model, simulate an epoch of one channel from each, and fit its
# spectrum. *Recovery* is the rank correlation of the fitted values with the true ones: it is 1 if
# the fit puts the brains in the right order, and 0 if it guesses.
#
# The model is exactly right for these **simulated** epochs, which flatters it. On the other hand,
# many draws have no peak to go by, and one channel is noisier than an average.

# %% [markdown] tags=["without-signals"]
# Spectra do not tell how much signal went into them, so the simulations assume ten seconds. If
# yours are means over minutes, they are less noisy, and determine the parameters better than this.

# %%
freqs, seconds = study.freqs, study.epoch_seconds
n_simulated = simulated_epochs or study.by_profile(quick=500, full=3000)
models = {name: get_model(name) for name in ("ctm", "jansen_rit", "wong_wang")}

simulated = recovery_spectra(models["ctm"], n_simulated, study.seed, freqs, seconds)
fit = fit_spectra(models["ctm"], simulated["psd"].values, freqs, seed=study.seed)

true_delays = simulated["theta"].sel(parameter="t0")
fitted_delays = fit["theta"].sel(parameter="t0")
delay_recovery = scipy.stats.spearmanr(true_delays, fitted_delays, nan_policy="omit").statistic

pairs = {f"Recovery {delay_recovery:.2f}": (true_delays.values, fitted_delays.values)}
plots.scatter_pairs(pairs, "True delay (t0, in s; simulated)", "Fitted delay (s)")

# %% [markdown]
# ## Every parameter of every fit
#
# A parameter is also suspect if real spectra push it against one of its limits, or *bounds*. So we
# fit up to 100 of the cohort's recordings too, with each model's default bounds, over the study's
# whole band. The library then repeats the simulation for each model. The Hopf model has no range to
# draw from, so the cohort's own fits serve as its truth.

# %%
recordings = study.labels["recording"]
stride = math.ceil(recordings.nunique() / 100)
sample = np.flatnonzero(recordings.isin(recordings.unique()[::stride]))[:3000]
per_channel = study.epochs["psd"][sample].values
psd = per_channel.mean(axis=1, dtype=float)

fitted, recovered = {}, {}
for name, model in models.items():
    fitted[name] = fit_spectra(model, psd, freqs, seed=study.seed)["theta"].values
    recovered[name] = recovery(model, n_simulated, study.seed, freqs, seconds)

fitted["hopf"] = make_method("hopf_avg", freqs=freqs).transform(psd)
scales = np.log(psd).std(axis=1)
recovered["hopf"] = evaluation.hopf_recovery(fitted["hopf"], scales, study.seed, freqs, seconds)

# %% [markdown]
# The fits of the chapter `measured` also allow for muscle, noise and filters, which makes six more
# unknowns. For them we simulate the average of four channels, with random amounts of each. These
# epochs are made as signals, and not by the simulator that the posterior's network was trained on.

# %%
estimators = {"ctm_map": "map"}
if study.wants("ctm_npe_avg") or study.wants("ctm_npe_pc") or shown_fit == "ctm_npe":
    estimators["ctm_npe"] = "posterior"
options = {"freqs": freqs, "passes": posterior_passes}
for name, estimator in estimators.items():
    models[name] = get_model("ctm", {"t0": (0.06, 0.14)})
    fitted[name] = fit_measured(models[name], psd, estimator=estimator, **options)["theta"].values
    recovered[name] = measured_recovery(
        models[name], n_simulated, study.seed, estimator, seconds=seconds, **options
    )

# Epochs of one recording repeat each other only if they are of the same condition.
repeats = study.labels.groupby(["recording", "condition"]).ngroup().to_numpy()[sample]
tables = {
    name: evaluation.identifiability_table(models.get(name), recovered[name], theta, repeats, freqs)
    for name, theta in fitted.items()
}
table = pd.concat(tables, names=["model"])
study.save_table("identifiability", table.reset_index())

# %% tags=["hide-input"]
library_recovery = table.loc[("ctm", "t0"), "recovery_best_fit"]
page.show_against_library(
    "The delay's recovery in the first figure", delay_recovery, library_recovery
)
plots.recovered_parameters(recovered, shown_fit)

# %% [markdown]
# This figure is for the fit that `shown_fit` names, which need not be the plain fit of the shape
# that we began with. A narrow diagonal is a parameter that the spectrum determines, and a flat or
# filled cloud is one that it does not. Combinations of parameters often do better than their parts.
# For the corticothalamic model they are the *loop gains* of {cite:t}`robinson2002`, which say how
# strongly activity feeds back within the cortex, between cortex and thalamus, and within the
# thalamus:
#
# $$
# \begin{aligned}
# X &= G_{ee} / (1 - G_{ei}), \\
# Y &= (G_{ese} + G_{esre}) / [(1 - G_{srs})(1 - G_{ei})], \\
# Z &= -G_{srs}\, \alpha \beta / (\alpha + \beta)^2 .
# \end{aligned}
# $$
#
# For a fit with the measurement, the last five panels are its terms, as logarithms. One that is too
# small to matter, or a filter far above the band, cannot be recovered, and need not be.
#
# ## Brain or measurement?
#
# Where a term of the measurement can stand in for a brain parameter, their errors go together.
# These are the strongest rank correlations of the best fit's errors. Near 0 there is nothing to
# fear; far from it, a difference between groups in that parameter may be a difference in that term.

# %%
simulations = recovered["ctm_map"].groupby("parameter", sort=False)
errors = {name: (rows["best_fit"] - rows["truth"]).to_numpy() for name, rows in simulations}
correlations = pd.DataFrame(errors).corr("spearman")

terms = ["muscle", "floor", "corner", "order", "slow"]
page.show_trade_offs(correlations.drop(index=terms)[terms])

# %% [markdown]
# ## Why are some parameters lost?
#
# Move the parameters away from a fit. In some directions, the *stiff* ones, the fit gets worse at
# once; in the *sloppy* ones it hardly changes {cite:p}`gutenkunst2007`. The top panel shows how
# sharply the error curves upwards in each direction, over the cohort's fits of the shape alone. The
# bottom panel shows which parameters make up each direction. One that is 10,000 times flatter is
# known 100 times less precisely, and one at the floor of the plot leaves the spectrum unchanged.

# %%
name = "ctm" if shown_fit in estimators else shown_fit
if name == "hopf":  # each of its bands is fitted alone, so we take one
    bands = recovered["hopf"]["parameter"].str.partition("_")[0].unique()
    band = "alpha" if "alpha" in bands else bands[0]
    names, curvatures, directions = evaluation.hopf_stiffness(fitted[name][::5], band, freqs)
    names = [f"{band}_{parameter}" for parameter in names]
else:
    names = models[name].parameter_names
    curvatures, directions = evaluation.stiffness(models[name], fitted[name][::5], freqs)
plots.stiffness_of_fit(name, names, curvatures, directions)

# %% [markdown]
# ## Does averaging help?
#
# Instead of choosing among sets that fit equally well, one can average them. The mean of fits
# (`ctm_post`) weights every stable set by $e^{-\text{loss}/T}$. A low *temperature* $T$ returns the
# best fit with all its arbitrariness, and a high one returns the same answer for everyone. The
# criteria are those of the results chapters, and none uses a label. The dotted line is the default,
# which was set once from these curves on the eegmat recordings, and is not tuned to your cohort.

# %%
shapes = log_z(per_channel).mean(axis=1)
criteria = {}
for temperature in page.parse_list(temperatures):
    method = make_method("ctm_post_avg", freqs=freqs, temperature=temperature)
    mean_of_fits = results.remembered(study, method.encode)(psd)
    z = evaluation.standardise(mean_of_fits["z"].values)
    criteria[temperature] = {
        "R²": float(mean_of_fits["r2"].mean()),
        "geometry": evaluation.preservation(shapes, z)["geometry_composite"],
        "reliability (ICC)": np.median(evaluation.intraclass_correlation(z, repeats)),
    }
plots.temperature_criteria(pd.DataFrame(criteria).T, make_method("ctm_post_avg").temperature)

# %% [markdown]
# ## What it shows
#
# We call a parameter interpretable *in one epoch* if its recovery is 0.8 or more, and it is within
# 1% of a bound in under a fifth of the cohort's epochs. With a recovery of 0.5 or more, and under
# half on a bound, it can still show a difference *between groups*.
#
# Some fits also give a 90% interval. Its *coverage* is how often it held the truth, and its *width*
# is relative to the range that was drawn from: near 1, nothing was learned. The intervals assume
# that the model is right, or with the measurement nearly right, so on real data they are a lower
# limit of the uncertainty.

# %% [markdown] tags=["needs-repeats"]
# *Reliability* (ICC) is how well the fits agree across the epochs of one recording and condition
# {cite:p}`shrout1979`.

# %% tags=["hide-input"]
page.show_interpretable(table, shown_fit)

# %% [markdown]
# ## Things to try
#
# - Set `shown_fit = "jansen_rit"`. Which of its parameters can be traded for each other without
#   changing the spectrum at all?
# - Set `simulated_epochs = 50`. Which verdicts change by luck when there are so few simulations?
# - Set `temperatures = [0.001, 0.1]`. How much of the fit does a very wide average give up?

# %% [markdown]
# ## References
#
# Stiff and sloppy directions are from {cite:t}`gutenkunst2007`, and the loop gains from
# {cite:t}`robinson2002`.
