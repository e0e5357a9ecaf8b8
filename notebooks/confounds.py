# %% [markdown]
# # Brain or equipment?
#
# Patients and controls are often recorded in different rooms, in different years, or with different
# filters. A method can then score well without seeing any brain. Could that be so in this cohort?
# We first ask whether plain properties of the recordings predict the labels. Then we split each
# spectrum into what the model calls brain and what it does not, to see where a score comes from.

# %% tags=["parameters"]
study = "study"  # the study folder
split_fit = "ctm_map_avg"  # the fit whose parts are scored: the best fit, or "ctm_npe_avg"
residual_size = 8  # how many principal components stand for what the fit leaves over
covariates = "age,sex"  # labels to adjust for when residuals are compared, or "none"

# %% tags=["hide-input"]
import numpy as np
import pandas as pd
from sklearn.linear_model import LinearRegression
from sklearn.metrics import balanced_accuracy_score, pairwise_distances_argmin, r2_score

from eegdr_lib import get_model, page, plots, results
from eegdr_lib.page import begin, say

study = begin(study)

# %% [markdown]
# ## Look first
#
# Classes that differ in the brain usually differ in a rhythm. Curves that part at the highest
# frequencies, or run parallel at different heights, point to a filter, to muscle or to an
# amplifier's gain. Each line is a class's median, and its band holds half of the recordings.

# %%
spectra = results.recording_spectra(study)
plots.class_spectra(spectra, study.labels, study.tasks.values(), unit=study.power_unit)

# %% [markdown]
# ## What do the nuisances predict?
#
# A nuisance is a property of a recording that should not tell its label. These are the ones that
# this study's data show:

# %%
nuisances = results.nuisances(study)
page.show_nuisances(nuisances)

# %% [markdown] tags=["without-signals"]
# Spectra do not show the recorder's settings, or what was done to the signals. Ask whoever made
# them whether all classes were treated alike.

# %% [markdown]
# We try to predict a label from one nuisance alone. A recording is given the class whose mean is
# nearest, or for a numeric label the value on a straight line. The means and the line come from the
# training subjects of each fold, and are tested on the subjects that the fold holds out.


# %%
def predict(task, training, test):
    if task.classes:
        class_means = training.groupby("label")[["nuisance"]].mean()
        return class_means.index[pairwise_distances_argmin(test[["nuisance"]], class_means)]
    line = LinearRegression().fit(training[["nuisance"]], training["label"])
    return line.predict(test[["nuisance"]])


def held_out_score(task, nuisance):
    recordings = study.labels.drop_duplicates(["recording", "condition"])
    table = pd.DataFrame({"label": recordings[task.name], "nuisance": nuisance.to_numpy()})
    table = table[table["label"].isin(task.classes)] if task.classes else table.dropna()
    predicted = {}
    for held_out in study.held_out[:, table.index]:
        if held_out.any() and not held_out.all():
            test = table[held_out]
            predicted.update(zip(test.index, predict(task, table[~held_out], test)))
    metric = balanced_accuracy_score if task.classes else r2_score
    return metric(table.loc[list(predicted), "label"], list(predicted.values()))


# %% [markdown]
# The library does this for every nuisance and task, and we check its first score against ours. For
# classes the score is the balanced accuracy, which is the mean share of each class that is
# recognised. For numbers it is R², the share of the variance that is explained.

# %%
screen = results.screen_confounds(study)
results.publish(study, "confounds", screen)

for row in screen.dropna().head(1).itertuples():
    by_hand = held_out_score(study.tasks[row.task], nuisances[row.nuisance])
    what = f"The score for {row.task} from the {plots.nuisance_title(row.nuisance)}"
    page.show_against_library(what, by_hand, row.value)

# %% [markdown]
# To see what luck would give, the library also shuffles the labels 2,000 times: between subjects,
# or within them where a subject has several labels. Holm's method {cite:p}`holm1979` corrects the
# p-values for trying several nuisances. A nuisance is **flagged**, and coloured below, if its
# corrected p is under 0.05 and it gets more than half as far beyond chance as the best method does.

# %%
if len(screen):
    plots.nuisance_scores(screen)

# %% [markdown]
# ## What is left without the strongest?
#
# For each task we take its strongest nuisance, subtract from every method's numbers the part that
# follows it in a straight line, and score again. A score that stays cannot be owed to a linear
# effect of that nuisance. One that falls may still be real, because where nuisance and label go
# together, this removes both. The slopes come from the training subjects of each fold.

# %%
strongest = screen.sort_values("value", ascending=False, kind="stable").drop_duplicates("task")
nothing = pd.Series(0.0, nuisances.index)  # removing this gives a score on the very same folds
tables = []
for row in strongest.sort_index().itertuples():
    before = results.recording_scores(study, study.tasks[row.task], without=nothing)
    after = results.recording_scores(study, study.tasks[row.task], without=nuisances[row.nuisance])
    table = pd.DataFrame({"before": before, "after": after}).reset_index(names="method")
    tables.append(table.assign(task=row.task, nuisance=row.nuisance, chance=row.chance))
if tables:
    plots.nuisance_removal(pd.concat(tables))

# %% [markdown]
# ## Where does a score come from?
#
# The fit of the chapter *The spectrum that was measured* splits a spectrum into three parts:
#
# - The **brain** part is the parameters of the corticothalamic model.
# - The **measurement** part is six terms for the overall power, muscle, a noise floor and the
#   recorder's filters.
# - The **residual** is what the fit leaves over: the spectrum divided by the fit, in decibels.
#
# Unless `split_fit` says otherwise we split the best fit, because its residual is what the model
# cannot draw. Here is the study's first spectrum, split by hand and checked against the library.

# %%
results.ensure_measured(study, split_fit)  # fits it, if the chapter `measured` has not
say("The fit is **{title}** ({name}).", title=plots.method_title(split_fit), name=split_fit)

# %%
in_library = results.spectrum_parts(study, split_fit)["residual"].isel(epoch=0)
freqs = in_library["freq"].values
observed = study.epochs["psd"].isel(epoch=0).sel(freq=freqs).mean("channel").values
example = study.latents(split_fit).isel(fold=0, epoch=0)

gain, muscle, floor, corner, order, slow = example["measurement"].values
brain = gain * get_model("ctm").spectrum(example["z"].values, freqs)
muscle_shape = (2 * 40 * freqs / (40**2 + freqs**2)) ** 2  # it peaks at 40 Hz
filters = 1 / (1 + (freqs / corner) ** (2 * order)) / (1 + (slow / freqs) ** 4)
fitted = (brain + muscle * muscle_shape + floor) * filters
residual = 10 * np.log10(observed / fitted)

what = "The residual's standard deviation in dB"
page.show_against_library(what, residual.std(), float(in_library.std()))

# %% tags=["hide-input"]
powers = {"spectrum": observed, "brain and measurement": fitted, "brain alone": brain}
decibels = {name: 10 * np.log10(1e12 * power) for name, power in powers.items()}
panels = {"The fit": decibels, "The residual": {"spectrum over fit": residual}}
plots.curves(freqs, panels, "Frequency (Hz)", "Power (dB)")

# %% [markdown]
# Each part is now scored as a method is in the results, with the same linear read-out and the same
# folds: alone, and added to the brain's parameters. The residual has a value for every frequency,
# so it is first reduced to its principal components, which are learned from each fold's training
# subjects only. PCA of the whole spectrum stands beside them.
#
# For classes the figure shows the AUC: the chance that a member of a class is ranked above someone
# outside it. Bars are 95% intervals, the dotted line is chance, and the pale line is the brain's
# score. Scores are per person, or per recording where a person has several labels.

# %%
sources = results.source_table(study, split_fit, residual_size)
results.publish(study, "sources", sources)
plots.source_scores(sources)

# %% [markdown]
# ## At which frequencies do the residuals differ?
#
# If the model described both groups equally well, their residuals would not differ. We compare them
# at each frequency, with people as the unit and adjusted for the `covariates`. The p-values are
# corrected for trying all frequencies, but not for the number of comparisons. A narrow peak
# suggests a rhythm that the model cannot draw, or interference. A difference at an end of the band
# suggests a filter. The fit bends towards a peak, and so leaves shallow troughs beside it.

# %%
residuals = results.residual_effects(study, split_fit, covariates)
results.publish(study, "residuals", residuals)
plots.residual_differences(residuals)

# %% tags=["hide-input"]
page.show_residual_differences(residuals)

# %% [markdown]
# ## What it shows

# %% tags=["hide-input"]
page.show_strongest_nuisances(screen)
page.show_sources(sources)

# %% [markdown]
# A flag, or a score that comes from outside the brain's parameters, is a reason to look and not a
# verdict. A disease can change the amplitude, a task can tense muscles, and the residual holds
# whatever brain activity the model lacks. The fit can also mistake part of a filter, or of a narrow
# peak, for the brain. Only a design that records all classes alike settles it.
#
# ## Things to try
#
# - Set `split_fit = "ctm_npe_avg"`. The posterior's mean follows a spectrum less closely than the
#   best fit does. Does more of the score move into the residual?
# - Set `residual_size = 2`. Do the residual's two largest components predict as well as eight?
# - Set `covariates = "none"`. If you have age or sex, do the residuals differ at more frequencies
#   when those are not adjusted for?
#
# ## References
#
# {cite:t}`heiler2025` leaves this question open. {cite:t}`mackinnon2023` describe the bootstrap by
# which the residuals are compared.
