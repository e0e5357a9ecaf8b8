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
import numpy as np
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
# by how much. The usual interval ignores that doubt, and is too narrow. The cautious one of
# {cite:t}`rover2015` allows for any variation, but with two studies it is too wide to say anything.
# Ours lies between them. All three are the pooled difference plus or minus a multiple of its error,
# which we now compute for the first setting.

# %%
for _, rows in list(pooled.groupby(["method", "setting"], sort=False))[:1]:
    studies = rows[rows["weight"] > 0]  # the one row of each study that enters the pool
    if len(studies) > 1:
        differences, errors = studies["difference"].to_numpy(), studies["error"].to_numpy()
        combined = combine_effects(differences, errors**2, method_re="iterated")
        freedom = {"usual": np.inf, "ours": len(studies) + 2, "cautious": len(studies) - 1}
        multiples = pd.Series({name: scipy.stats.t.isf(0.025, df) for name, df in freedom.items()})
        low = combined.mean_effect_re - multiples * combined.sd_eff_w_re
        high = combined.mean_effect_re + multiples * combined.sd_eff_w_re

        intervals = pd.DataFrame({"errors each way": multiples, "from": low, "to": high})
        page.show_table(intervals.round(2).rename_axis("interval"))
        page.show_against_library("The low end of ours", low["ours"], rows["ci_low"].iloc[-1])

# %% [markdown]
# In simulations, ours keeps its promise as long as the true differences vary between hospitals by
# no more than one study's error. If they vary much more, it too misses more often than 1 time in
# 20; `results/pooled.csv` has the cautious interval for that case. Across studies, everyone is
# tested once and also trains the read-outs that test the others, so the errors are enlarged before
# they are pooled.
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
