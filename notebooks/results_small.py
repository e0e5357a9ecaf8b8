# %% [markdown]
# # Results: the averaged spectrum
#
# Each method on this page reduces an epoch's channel-averaged spectrum to a handful of numbers. Are
# a brain model's numbers as good as those of a method that only looks at data? "Good" has several
# meanings, and we take them in turn.

# %% tags=["parameters"]
study = "study"  # the study folder
readouts = "linear,mlp"  # either or both
trials = None  # of the MLP search; None: 2 in the quick profile, 50 in the full
readout_passes = None  # most passes for each trial; None: 30 in the quick profile, 100 in the full
split = "eval"  # the epochs that latent metrics are computed on: "eval" or "train"
device = "auto"  # "cpu" or "cuda"

# %% tags=["hide-input"]
from eegdr_lib.plots import results as plots
from eegdr_lib.plots.page import begin, say, show_table, warn
from eegdr_lib.results import comparison, latent_metrics, leaderboard
from eegdr_lib.results.cache import publish
from eegdr_lib.results.summary import confound_warnings

study = begin(study)
group = "small"
methods = comparison.compared_methods(study, group)
for template, values in confound_warnings(comparison.screen_confounds(study)):
    warn(template, **values)

# %% [markdown]
# ## Do the latents predict the labels?
#
# A read-out is trained on the latents of training subjects and scored on the others. The *linear*
# one is logistic or ridge regression: it asks whether the label lies in plain view. The *MLP*,
# tuned by Optuna {cite:p}`akiba2019`, asks whether it is there at all; it needs many subjects to
# show its worth.
#
# Lines are 95% intervals from resampling subjects, since epochs of one person are not independent.
# The dotted line is chance.

# %%
heads = comparison.choose_readouts(study, readouts, trials, readout_passes, device)
scores = comparison.score_methods(study, methods, heads)
publish(study, "scores", scores, group)
plots.leaderboard(scores, methods, level="epoch")

# %% [markdown]
# A clinician decides about a recording, not about 10 s of it. Averaging the predictions of a
# recording's epochs removes some of their noise. `results/scores.csv` also has accuracy, AUC and
# R².

# %% tags=["hide-input"]
for head in heads if study.tasks else []:
    say("Per recording, with the **{name}** read-out:", name=head.name)
    show_table(leaderboard.leaderboard(scores, "recording", head.name))
if not study.tasks:
    warn("This cohort has no usable labels, so nothing is predicted.")

# %% [markdown]
# ## Are the differences real?
#
# Two intervals can overlap although one method is better on nearly every subject. So each pair is
# compared subject by subject, with a sign-flip test on the scores per epoch. Holm's method
# {cite:p}`holm1979` corrects for the number of pairs within each task and read-out. A pair that
# does not differ has not been shown to be equal: the cohort may be too small to tell.

# %%
tests = comparison.compare_pairs(study, methods, heads)
publish(study, "comparisons", tests, group)
if study.tasks:
    show_table(leaderboard.verdicts(scores, tests))
if (tests["p_holm"] < 0.05).any():
    show_table(tests[tests["p_holm"] < 0.05].sort_values("p_holm"), max_rows=12)

# %% [markdown]
# ## How many dimensions are used?
#
# Heiler calls a dimension *active* if its variance is above 0.001. That depends on its unit: the
# delay `t0`, in seconds, hardly ever counts, while `beta`, in the hundreds, swamps every distance.
# So each metric is shown twice: on the **raw** latents, as in the thesis, and with each dimension
# **standardised** on the training subjects. Where the two dots part, the raw value is about units.

# %%
quality = latent_metrics.quality_table(study, methods, split)
publish(study, "quality", quality, group)
usage = ["efficiency", "effective_dimensionality", "explained_variance_top5"]
plots.quality_dots(quality, methods, usage)

# %% [markdown]
# The raw variances of the first fold show how arbitrary the threshold is, and whether dimensions
# keep their spread on new subjects. Below them, low entropy means that a few dimensions hold nearly
# all of the variance.

# %% tags=["hide-input"]
plots.variance_profiles(latent_metrics.variances(study, methods))
plots.efficiency_against_entropy(quality)

# %% [markdown]
# ## How much does one dimension say about a label?
#
# Mutual information looks at each dimension alone, and misses what only combinations carry. With
# few subjects it is too high for a label that belongs to the person: a dimension that recognises
# people then seems to know their age.

# %% tags=["hide-input"]
plots.quality_dots(quality, methods, ["mutual_information", "mutual_information_top20"])

# %% [markdown]
# ## Do the dimensions repeat each other?
#
# HSIC {cite:p}`gretton2005` is 0 for two independent dimensions, and grows with any kind of
# dependence. Structure quality is (1 − HSIC) times the share of active dimensions. The maps show
# each pair of dimensions. Pure noise would score perfectly here, so read this beside the other
# sections.

# %% tags=["hide-input"]
plots.quality_dots(quality, methods, ["hsic", "structure_quality"])
plots.hsic_matrices(latent_metrics.hsic_matrices(study, methods))

# %% [markdown]
# ## Do similar spectra stay close?
#
# *Trustworthiness* falls when strangers become neighbours in the latent space, and *continuity*
# when neighbours are torn apart {cite:p}`venna2001`. *Distance correlation* compares all distances.
# The composite is their mean. The reference is the log-z spectrum averaged over channels, which PCA
# is built to preserve. A best fit loses here when it jumps between parameter sets that fit equally
# well.

# %% tags=["hide-input"]
geometry = ["trustworthiness", "continuity", "distance_correlation", "geometry_composite"]
plots.quality_dots(quality, methods, geometry)

# %% [markdown]
# ## Do the latents form clusters?
#
# These indices rate five k-means clusters; the composite is relative to the methods on this page. A
# space that is in effect one line, or whose parameters stick to their bounds, clusters very well,
# so a high value is not a sign of clinical meaning.

# %% tags=["hide-input"]
indices = ["silhouette", "davies_bouldin", "calinski_harabasz", "cluster_composite"]
plots.quality_dots(quality, methods, indices)

# %% [markdown]
# ## Which methods see the same thing?
#
# Bright cells are pairs of methods that agree. CCA needs only one shared direction; CKA
# {cite:p}`kornblith2019` and Procrustes weigh all of them; k-NN Jaccard asks for the same ten
# neighbours. The table in `results/` has the raw latents too.

# %%
similarity = latent_metrics.similarity_table(study, methods, split)
publish(study, "similarity", similarity, group)
plots.similarity_matrices(similarity, methods, scaling="standardised")

# %% [markdown]
# ## How well do the models fit, and how fast?
#
# As Heiler's Table A.1, but over all epochs. Hopf's R² covers its bands only. Times include
# start-up; the chapter on speed measures them properly.

# %% tags=["hide-input"]
show_table(latent_metrics.fit_table(study, methods))

# %% [markdown]
# ## What it shows
#
# The main properties side by side, on standardised latents. Reliability is the share of a typical
# dimension's variance that lies between recordings, rather than between epochs of one.

# %% tags=["hide-input"]
main = ["latent_size", "geometry_composite", "icc", "hsic", "cluster_composite"]
show_table(leaderboard.quality_columns(quality, methods, main))
for metric, claim in leaderboard.CLAIMS.items():
    if found := leaderboard.leader(quality, metric):
        say("**{name}** {claim} ({value:.2f}).", name=found[0], claim=claim, value=found[1])

# %% [markdown]
# ## Cited values for TUH Abnormal
#
# These accuracies per epoch are quoted from {cite:t}`heiler2025`, Table 4.1. They were **not**
# computed here, and compare with this page only if its cohort is TUH Abnormal.
#
# | method | abnormal | sex |
# |---|---|---|
# | `ctm_cma_avg` | 70.0% | 55.6% |
# | `ctm_nn_avg` | 74.1% | 58.2% |
# | `hopf_avg` | 73.9% | 59.6% |
# | `jr_avg` | 69.6% | 53.0% |
# | `wong_wang_avg` | 61.3% | 55.5% |
# | `pca_avg` | 73.5% | 57.0% |
# | `psd_ae_avg` | 74.4% | 57.0% |
#
# ## References
#
# The read-outs and metrics follow {cite:t}`heiler2025`, sections 3.5 and 3.6.
# {doc}`/book/reference/study` describes the tables in `results/`, which hold every value.
