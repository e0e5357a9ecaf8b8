# %% [markdown]
# # Brain model or PCA, over all studies?
#
# Do a brain model's few parameters describe people as well as the principal components (PCA) of the
# same spectra? One study of the usual size seldom settles that. So we take the difference between
# their scores in every study, and pool it, as benchmarks of brain-computer interfaces do
# {cite:p}`jayaram2018`. The studies need not share a task for this.
#
# We ask in two settings. *Within* a study, a linear read-out is trained on some of its people and
# tested on the rest. *Across* studies, it is trained on all the others that have the task. The
# brain model is chosen by a fixed order, and never by its score.

# %% tags=["parameters"]
study = "comparison"  # the comparison's folder
baseline = "pca_avg"  # the method that the others are set against
metric = "balanced_accuracy"  # for tasks with classes; or "roc_auc". A number is scored by R²
latent_size = 8  # of PCA and the spectral autoencoder
draws = 10  # how often the folds are drawn, for the score within a study

# %% tags=["hide-input"]
import pandas as pd
import scipy.stats
from statsmodels.stats.meta_analysis import combine_effects

from eegdr_lib import page, results

study = page.begin(study)

# %% [markdown]
# ## The difference in each study
#
# Both methods are tested on the same people, so the error of their difference comes from leaving
# out one person at a time. A study's tasks are about the same people too, and are no independent
# evidence. They are averaged first, and each study enters the pool once.

# %%
pooled = results.pooled_table(study, baseline, metric, latent_size, draws)
results.publish(study, "pooled", pooled)

# %% [markdown]
# A dot to the right of zero favours the first method, and a line is a 95% interval. The verdict is
# *equivalent* if that interval lies in the grey band of ±0.05; otherwise it is *better* or *worse*
# if the interval excludes zero, and *cannot tell* if it does not. The table has the scores
# themselves. Where both are near chance, their being equal says little for either.

# %% tags=["hide-input"]
page.show_pooled(pooled)

# %% [markdown]
# ## How wide must the pooled interval be?
#
# The true difference may vary from one hospital to the next, and two or three studies hardly show
# by how much. The usual interval, of 1.96 errors each way, ignores that doubt and is too narrow.
# The chapter `replication` widens it by Student's t, which is enough while the hospitals differ by
# no more than one study's error. Unrelated tasks may differ by much more. So here we also take the
# interval of Hartung and Knapp {cite:p}`rover2015`, which goes by the scatter between the studies,
# and report the wider of the two. We compute them for the first setting.

# %%
for _, rows in list(pooled.groupby(["method", "setting"], sort=False))[:1]:
    studies = rows[rows["weight"] > 0]  # the one row of each study that enters the pool
    if (count := len(studies)) > 1:
        differences, errors = studies["difference"].to_numpy(), studies["error"].to_numpy()
        fit = combine_effects(differences, errors**2, method_re="iterated")
        half_widths = {
            "usual": 1.96 * fit.sd_eff_w_re,
            "for studies that are alike": scipy.stats.t.isf(0.025, count + 2) * fit.sd_eff_w_re,
            "Hartung-Knapp": scipy.stats.t.isf(0.025, count - 1) * fit.sd_eff_w_re_hksj,
        }
        half_width = pd.Series(half_widths).rename_axis("interval")
        low, high = fit.mean_effect_re - half_width, fit.mean_effect_re + half_width
        page.show_table(pd.DataFrame({"from": low, "to": high}).round(2))
        page.show_against_library("The lowest end", low.min(), rows["ci_low"].iloc[-1])

# %% [markdown]
# In simulations, the wider interval misses the truth at most about 1 time in 20, however much the
# hospitals differ. The price is that two studies seldom settle the question; a third and a fourth
# help a great deal. Across studies, everyone is tested once and also trains the read-outs that test
# the others, so there the errors are enlarged before they are pooled.
#
# ## The other methods
#
# Each is pooled in the same way. These intervals are not corrected for the number of methods.

# %% tags=["hide-input"]
page.show_pooled(pooled, "all")

# %% [markdown]
# ## What it shows

# %% tags=["hide-input"]
page.show_conclusions(pooled=pooled)

# %% [markdown]
# ## Things to try
#
# - Set `metric = "roc_auc"`. It ignores the threshold. Does the answer across studies change?
# - Set `baseline = "bandpower_avg"`. Does the model add anything to the power in a few bands?
#
# ## References
#
# The question, for one study: {cite:t}`heiler2025`. Errors of cross-validated scores:
# {cite:t}`nadeau2003`.
