# %% [markdown]
# # Does the difference replicate?
#
# A difference between patients and controls in one study may be chance, or a habit of that
# hospital. Here we estimate each difference in every study that has the same groups, and ask
# whether the studies agree.
#
# The differences are in the parameters of the corticothalamic model {cite:p}`robinson2002`, which
# explains a spectrum by loops between the cortex and the thalamus. Beside them stand three *plain
# features* that need no model: the frequency of the alpha peak, the slope by which power falls, and
# the ratio of theta to alpha power. If those replicate just as well, the model adds an explanation,
# but no evidence.

# %% tags=["parameters"]
study = "comparison"  # the comparison's folder
method = "ctm_map_avg"  # the estimator: the best fit, or "ctm_npe_avg", the mean of the posterior
covariates = "age,sex"  # labels to adjust for, in each study that has them; None: no adjustment
simulated_epochs = None  # to judge what may be interpreted; None: 500 if quick, 3000 if full

# %% tags=["hide-input"]
import numpy as np
import scipy.stats
from statsmodels.stats.meta_analysis import combine_effects

from eegdr_lib import page, results

study = page.begin(study)

# %% [markdown]
# ## The effect in each study
#
# The model is fitted to the mean spectrum of each recording and condition. An *effect* is the
# difference between two groups, or the slope on a label that is a number. It comes from a
# regression within one study, with the covariates that this study has, and with errors that allow
# for groups of unequal size {cite:p}`mackinnon2023`. The patients of one hospital are never set
# against the controls of another, so an amplifier that colours a whole study makes no effect.
# Someone who is in two studies counts only in the first.

# %%
replication = results.replication_table(study, method, covariates, simulated_epochs)
results.publish(study, "replication", replication)

# %% tags=["hide-input"]
page.show_refusals(study, of_training=False)

# %% [markdown]
# ## Pooling one effect by hand
#
# Take the delay between cortex and thalamus, `t0`, for the first pair of groups. Its *pooled*
# effect is a mean of the studies' effects, in which a more precise study counts for more. Its
# p-value adds up the studies' evidence, and says how often chance would give as much if no study
# had any effect. We compute both.

# %%
delays = replication[replication["quantity"] == "t0"]
for _, rows in list(delays.groupby(["task", "contrast"], sort=False))[:1]:
    studies, library = rows.iloc[:-1], rows.iloc[-1]  # the last row is the pooled one
    effects = studies["effect"].to_numpy()
    errors = (studies["ci_high"] - studies["ci_low"]).to_numpy() / (2 * 1.96)
    pooled = combine_effects(effects, errors**2, method_re="iterated").mean_effect_re

    z = np.sign(effects) * scipy.stats.norm.isf(studies["p_value"].clip(lower=1e-300) / 2)
    weights = studies["spread"].to_numpy() / errors  # larger for larger groups
    p_value = 2 * scipy.stats.norm.sf(abs(weights @ z) / np.linalg.norm(weights))

    each = ", ".join(f"{1000 * effect:+.3g}" for effect in effects)
    page.say("The studies find {each} ms, and together p = {p:.2g}.", each=each, p=p_value)
    page.show_against_library("The pooled effect in ms", 1000 * pooled, 1000 * library["effect"])

# %% [markdown]
# ## Every effect, with a verdict
#
# - **Replicates:** the pooled p-value stays below 0.05 when it is corrected for all the tests of
#   the task {cite:p}`holm1979`, and the effect rests on no single study. Whichever one is left out,
#   the rest still show it in the same direction, at a one-sided 5%. Of two studies, each must.
# - **Conflicts:** the studies differ by more than chance allows, and one speaks against the rest.
#   *Heterogeneity* is the share of the scatter between studies that their errors do not explain.
# - **Too few people:** neither of these. It does not show that there is no effect.
#
# The fit also has terms for the *measurement*: muscle, noise and the recorder's filters. If one of
# them differs between the groups, in any study, an effect must also hold with those terms adjusted
# for. One that then loses its significance, or a third of its size, is marked *may be the recorder*
# and does not count as replicated. If the groups' filters differ in every study, adjusting is not
# enough. Then only the delay and the alpha peak can replicate, since a filter hardly moves a peak.
#
# In the figures, dotted lines divide the model's parameters, the plain features and the
# measurement. A line is a 95% interval, and the diamond is the pooled effect. A parameter in square
# brackets cannot be recovered even from simulated spectra, so we never report it as a finding.
# Where the studies agree on the direction but not on the size, an effect can replicate although its
# pooled interval includes zero.

# %% tags=["hide-input"]
page.show_replication(replication)

# %% [markdown]
# ## What it shows

# %% tags=["hide-input"]
page.show_conclusions(replication=replication)

# %% [markdown]
# A verdict is about these studies, and does not promise the effect at every hospital. The pooled
# interval allows for some variation between hospitals; the chapter `pooled` says how much. And a
# parameter is the model's account of a spectrum, not a measurement of nerve fibres: whatever slows
# the alpha rhythm lengthens the fitted delay. `results/replication.csv` has every row.
#
# ## Things to try
#
# - Set `method = "ctm_npe_avg"`. The posterior mean is steadier than the best fit, but leans on
#   what the model expects. Do the same parameters replicate?
# - Set `covariates = None`. Does an effect grow when age and sex are no longer adjusted for?
#
# ## References
#
# Fits with a term for muscle: {cite:t}`abeysuriya2016`. Pooling few studies: {cite:t}`rover2015`.
