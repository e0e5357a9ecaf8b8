# %% [markdown]
# # What differs in these brains?
#
# A score says *that* groups can be told apart. A brain model can also say *how*: a longer delay, a
# weaker loop. Here we compare people on the parameters of the measured corticothalamic fit, and
# ask of each difference whether age, sex, muscle or the recorder could have made it.

# %% tags=["parameters"]
study = "study"  # the study folder
method = "ctm_map_avg"  # the estimator: the best fit, or "ctm_npe_avg" for the posterior mean
covariates = "age,sex"  # labels to adjust for, where present and not the task; None: no adjustment
task = None  # the label to show spectra and maps of; None: the first with classes
worked_quantity = "t0"  # the quantity whose effect is worked through by hand
simulated_epochs = None  # to judge what may be interpreted; None: 500 if quick, 3000 if full
device = "auto"  # "cpu" or "cuda"

# %% tags=["hide-input", "first-page"]
import numpy as np
import pandas as pd

from eegdr_lib import evaluation, page, plots, results
from eegdr_lib.page import begin, say

study = begin(study)

# %% [markdown]
# ## The numbers
#
# The measured fit describes each epoch's spectrum by the parameters of the brain model, and by
# terms for muscle, noise and the recorder's filters. Every result below comes from the one
# estimator that `method` names. The default is the *best fit*, the most probable parameters. The
# *posterior* mean is steadier, but it leans on the prior, so a change in one parameter shows in
# others too.
#
# Each recording and condition gets the mean of its epochs. That table is `results/parameters.csv`,
# for your own statistics.

# %% tags=["first-page"]
results.ensure_measured(study, method)  # fits now, if the chapter `measured` has not run
table = study.table(method)
study.save_table("parameters", table)
study.save_table("parameters_dictionary", results.data_dictionary(table))

interpret = results.interpretable(study, simulated_epochs, method=method)
measurement = ["gain", "muscle", "floor", "corner", "order", "slow"]
brain = ["X", "Y", "Z", "t0", "alpha", "beta", "G_ee", "G_ei", "G_ese", "G_esre", "G_srs"]
kinds = dict.fromkeys(brain, "brain") | dict.fromkeys(measurement, "measurement")

# %% tags=["hide-input"]
say("The estimator is **{title}** ({method}).", title=plots.method_title(method), method=method)
page.show_quantities(table, kinds, interpret)

# %% [markdown]
# *Interpret* comes from fitting simulated spectra whose parameters are known, as in the chapter
# on identifiability. **Yes** means that the quantity can be read in one epoch. **In groups** means
# that it is too noisy for that, but can show a difference between groups. A quantity with **no**
# cannot be recovered even from simulations, so we never count it as a finding. Inhibitory gains are
# negative numbers: when one rises, the inhibition gets weaker.
#
# ## One effect, by hand
#
# An *effect* is how much a quantity differs between two classes of a label, or how much it changes
# with each unit of a label that is a number. We estimate one with an ordinary regression, which
# also holds the *covariates*: labels such as age, whose influence we want to remove.
#
# People are the unit, so we first average each person's recordings. If nearly everyone was recorded
# in both classes, we take each person's difference between the two.

# %% tags=["first-page"]
adjust_for = results.choose_covariates(table, covariates)
shown_task, members = results.groups_to_show(study, table, task)

# %%
from statsmodels.regression.linear_model import OLS

effect = results.effect_to_check(table, shown_task, kinds, adjust_for, worked_quantity)
if effect is None:
    say("This study has no effect that can be estimated.")
else:
    rows = results.rows_of_effect(table, shown_task, effect, adjust_for)
    people = rows.groupby(["subject", "label"]).mean().reset_index("label")
    is_paired = effect["model"] == "paired"
    if is_paired:
        people = (people[people["label"] == 1] - people[people["label"] == 0]).dropna()
    predictors = people.drop(columns="value")
    predictors = predictors.loc[:, predictors.nunique() > 1]  # those that vary between people
    predictors["label" if is_paired else "intercept"] = 1.0  # a paired effect is the intercept
    regression = OLS(people["value"], predictors).fit(cov_type="HC3", use_t=True)
    page.show_effect_check(effect, regression)

# %% [markdown]
# `HC3` asks for the error that comes from leaving out one person at a time
# {cite:p}`mackinnon2023`, so patients may vary more than controls. The library uses that error too.
# Its interval can be a little wider, because it allows for how little a small group tells about its
# own spread, however large the other group is {cite:p}`bell2002`.
#
# ## Which of them differ?
#
# Now the library does the same for every quantity and every task. Among so many tests, some would
# pass by luck, so the p-values of one task are *corrected* together {cite:p}`holm1979`. The
# intervals are not corrected.
#
# Muscle and filters leak a little into the brain's parameters. So each effect is estimated a second
# time with those terms adjusted for. Where one of them differs, a brain difference must hold in
# both regressions.

# %% tags=["first-page"]
effects_by_task = [
    evaluation.group_effects(table, each, kinds, adjust_for) for each in study.tasks.values()
]
per_unit = results.in_the_spectrum(study, table, method)
effects = results.with_verdicts(effects_by_task, interpret, per_unit)
results.publish(study, "groups", effects)

# %% tags=["hide-input"]
page.show_effects(effects)

# %% [markdown]
# The brain is above the dotted line, and the measurement below it. For a label that is a number,
# the effect is that of one standard deviation of it. `results/groups.csv` has every row in its own
# unit.
#
# ## What does each parameter do?
#
# To see what a parameter stands for, we raise it a little in each person's fit, hold the others,
# and draw the brain's spectrum again. The *slope* tells how fast power falls with frequency, so
# more is steeper. The *peak* is the highest bump on that slope between 5 and 15 Hz, usually the
# alpha rhythm. The table has the median change for one standard deviation between recordings. A
# large change need not be in proportion, and other parameters often change too and undo part of it.

# %% tags=["hide-input"]
page.show_spectral_changes(table, per_unit.loc[brain])

# %% [markdown]
# ## Do the spectra agree?
#
# A difference in parameters should be one that you can see. Here is each group's mean spectrum with
# the model's fit to it, and the number of its people in brackets. Nothing is adjusted for.

# %% tags=["first-page"]
spectra = results.channel_spectra(study)
log_spectra = pd.DataFrame(np.log(spectra.mean(axis=1)))
person_spectra = {
    group: log_spectra[in_group].groupby(table["subject"]).mean()
    for group, in_group in members.items()
}
group_spectra = np.exp([people.mean() for people in person_spectra.values()])
fit = results.refit(study, group_spectra, method)
fitted_spectra = results.group_spectra_table(study, method, shown_task, person_spectra, fit)
results.publish(study, "group_spectra", fitted_spectra)

# %% tags=["hide-input"]
plots.group_fits(fitted_spectra)

# %% [markdown]
# The next figure splits each fit into its parts. Where muscle or the noise floor comes near the
# brain's curve, the spectrum says little about the brain. A fit is *flagged* if it is poor, or
# needs implausible muscle, noise or filters.

# %%
titles = [plots.class_title(shown_task.name if shown_task else "", group) for group in members]
row_of_title = {title: row for row, title in enumerate(titles)}
plots.measured_fits(fit, fit["data"].values, row_of_title, unit=study.power_unit)

# %% [markdown] tags=["needs-scalp"]
# ## Where on the scalp?
#
# We fit each recording's mean spectrum at each channel, and estimate the same effects there. A
# white dot marks a channel whose effect is larger than luck would give at any channel of any of
# these maps. To see what luck gives, we flip the sign of each person's residuals at random
# {cite:p}`mackinnon2023`. A map locates a change in the spectrum on the scalp, and not its source
# in the brain. The maps are not adjusted for muscle, which has a map of its own.

# %% tags=["needs-scalp"]
channels = study.epochs["channel"].values
mapped = [name for name in ("X", "Y", "Z", "t0", "alpha") if interpret[name] != "no"]
mapped.append("muscle")
maps = {}  # {contrast: {quantity: (effect, p)}}, each with a value for every channel
if shown_task:
    channel_fits = results.refit(study, np.concatenate(spectra), method)
    estimates = channel_fits["theta"].to_pandas().join(channel_fits["combination"].to_pandas())
    estimates["muscle"] = 10 * np.log10(channel_fits["measurement"].sel(term="muscle"))
    for name in mapped:
        by_channel = estimates[name].to_numpy().reshape(len(table), -1)
        by_contrast = evaluation.channel_effects(
            table, shown_task, by_channel, adjust_for, study.seed
        )
        for contrast, effect_and_p in by_contrast.items():
            maps.setdefault(contrast, {})[name] = effect_and_p

# %% tags=["hide-input", "needs-scalp"]
page.show_effect_maps(maps, shown_task, channels)

# %% [markdown]
# ## How near to instability?
#
# The loop gains within the cortex (X), between cortex and thalamus (Y) and within the thalamus (Z)
# span the space in which the model is stable {cite:p}`robinson2002`. Towards its edge at X + Y = 1
# slow waves grow. Negative Y favours theta and sleep, positive Y alpha, and large Z spindles. A dot
# is a person, and a diamond a group's mean. Grey is unstable for the median person; others, whose
# remaining parameters differ, can lie in it.

# %%
person_parameters = {
    title: table[in_group].groupby("subject")[brain].mean()
    for title, in_group in zip(titles, members.values())
}
plots.stability_space(person_parameters)

# %% [markdown]
# ## What it shows

# %% tags=["hide-input"]
if effects.empty:
    say("Without a task, the spectra and parameters above only describe the cohort.")
else:
    say(
        "A finding is a difference in the brain's parameters that survives correction and may be "
        "interpreted. Findings among these {tests} tests: **{count}**. A test that finds nothing "
        "does not show that there is no difference.",
        tests=effects["p_value"].notna().sum(),
        count=len(results.findings(effects)),
    )
page.show_findings(effects)

# %% [markdown]
# The single gains, whose code names start with `G_`, come last because they trade off with each
# other. A finding is a difference in the spectrum, told in the model's words, and not a measurement
# of synapses. A longer delay in the fit would not show that axons conduct more slowly:
# whatever slows the alpha rhythm would do the same. Medication, drowsiness and the site are
# adjusted for only if you name them in `covariates`.
#
# ## Things to try
#
# - Set `method = "ctm_npe_avg"`. Which findings hold with the posterior mean as well?
# - Set `covariates = "none"`. If you have age or sex, do the findings change without them?
# - Set `worked_quantity = "alpha"` to work the decay rate through by hand. Does its interval leave
#   out zero, and does it still survive the correction?
#
# ## References
#
# The stability space: {cite:t}`robinson2002`. Fits with a muscle term: {cite:t}`abeysuriya2016`.
