# %% [markdown]
# # Does it work at another hospital?
#
# A classifier that is tested in the study that trained it can lean on that study's amplifier, its
# staff and its choice of patients. Here it is trained in one study and tested in another.
# {cite:t}`heiler2025` leaves open whether the parameters of a brain model survive that move better
# than features that are learned from the data.
#
# Each method turns a spectrum into a few numbers, its *latents*. A linear *read-out* learns to
# predict the label from those. Everything that learns, from PCA's axes to the scaling and the
# threshold, sees the training study alone. Someone who is in both studies is not tested. The
# tested study has a say in only two things: its unlabelled spectra may narrow the common band, and
# only classes that it has too are learned.

# %% tags=["parameters"]
study = "comparison"  # the comparison's folder
latent_size = 8  # of PCA and the spectral autoencoder
draws = 10  # how often the folds are drawn, for the score within a study
controls = None  # the classes of the controls; None: those named like "control" or "healthy"

# %% tags=["hide-input"]
import pandas as pd
from sklearn.linear_model import Ridge
from sklearn.metrics import r2_score, roc_auc_score
from sklearn.preprocessing import StandardScaler

from eegdr_lib import page, plots, results

study = page.begin(study)

# %% [markdown]
# ## One transfer by hand
#
# We take the first method, task and pair of studies. For two classes or a number, the read-out is
# a ridge regression on the standardised latents, whose penalty was chosen among the training
# people. A number is scored by R², and classes by the *AUC*: the chance that a person of one class
# is ranked above a person of the other. Guessing gives 0.5, and a perfect ranking 1.

# %%
case = results.transfer_example(study, latent_size)
if case:
    scaler = StandardScaler().fit(case.latents[case.train])  # on the training study alone
    scaled = scaler.transform(case.latents).clip(-10, 10)
    ridge = Ridge(alpha=case.penalty * case.train.sum())
    ridge.fit(scaled[case.train], case.y[case.train])

    tested = pd.DataFrame({"truth": case.y, "predicted": ridge.predict(scaled)})[case.test]
    tested = tested.groupby(case.units[case.test]).mean()  # a person's recordings count once
    scorer = roc_auc_score if case.task.classes else r2_score
    score = scorer(tested["truth"], tested["predicted"].round(9))

    method = plots.method_title(case.method)
    what = f"For {case.task.name}, from {case.source} to {case.target}, the score of “{method}”"
    page.show_against_library(what, score, case.score)

# %% [markdown]
# ## Every method, in every direction
#
# Each study is tested after training on each other one, and on all the others together. If one of
# those has mostly patients, its amplifier could pass for the disease. So we measure how the studies
# differ among people of the same class, and take that out of the difference between the classes.
# Where site and label nearly coincide that cannot be done, and we refuse to join the studies.

# %%
transfer = results.transfer_table(study, latent_size, draws)
results.publish(study, "transfer", transfer)

# %% [markdown]
# The AUC only asks for the right order. The *balanced accuracy*, the mean share of each class that
# is labelled correctly, also needs the trained threshold to fit the new hospital. A high AUC with
# an accuracy near 0.5 means that everyone was shifted to one side. For a number, MAE is the mean
# absolute error. The open dots are the scores within the tested study, by cross-validation, and the
# constant guess sees no EEG. A line is a 95% interval, for this read-out on more such people.

# %% tags=["hide-input"]
page.show_refusals(study)
page.show_transfer(transfer)

# %% [markdown]
# ## If the new hospital's own recordings are used
#
# A hospital could standardise the latents by the mean and spread of its own people, without knowing
# their labels. This variant does so in every study. It **uses the tested study's data**, so it is
# no longer a pure transfer, and it has its own file, `transfer_adapted.csv`. It undoes a shift
# between amplifiers, but misplaces the threshold if the studies have unlike shares of patients.

# %%
adapted = results.adapted_transfer_table(study, latent_size)
results.publish(study, "transfer_adapted", adapted)
page.show_adapted(transfer, adapted)

# %% [markdown]
# ## How much of the site is in the latents?
#
# Now the read-out is asked which study a control comes from. Latents that describe only the brain
# should do badly at this, unless the people themselves differ, for instance in age.

# %%
site_scores = results.site_scores(study, controls, latent_size, draws)
results.publish(study, "site_scores", site_scores)
page.show_site_scores(site_scores)

# %% [markdown]
# ## What it shows

# %% tags=["hide-input"]
page.show_conclusions(transfer=transfer, site_scores=site_scores)

# %% [markdown]
# Whether one method really transfers better than another is tested in the chapter `pooled`.
#
# ## Things to try
#
# - Set `latent_size = 3`. Does PCA transfer better when it keeps only the broadest shapes?
# - Set `draws = 2`. How far do the scores within a study move with the luck of the folds?
#
# ## References
#
# Why a score from one small study is uncertain: {cite:t}`varoquaux2018`.
