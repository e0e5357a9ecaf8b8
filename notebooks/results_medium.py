# %% [markdown]
# # Results: every channel
#
# Averaging over channels throws away where on the head something happens. The methods on this page
# keep that, at the price of a hundred or more dimensions and noisier spectra. Is it worth it, and
# do the brain models keep up? The measures are those that the page on the averaged spectrum
# explains.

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
group = "medium"
methods = comparison.compared_methods(study, group)
for template, values in confound_warnings(comparison.screen_confounds(study)):
    warn(template, **values)

# %% [markdown]
# ## Do the latents predict the labels?
#
# With more dimensions than subjects, a read-out can learn who is who instead of the label. Only
# held-out subjects are scored, so that shows as a low score and not as a false success. Lines are
# 95% intervals over subjects, and the dotted line is chance.

# %%
heads = comparison.choose_readouts(study, readouts, trials, readout_passes, device)
scores = comparison.score_methods(study, methods, heads)
publish(study, "scores", scores, group)
plots.leaderboard(scores, methods, level="epoch")

# %% [markdown]
# The same per recording, from the mean prediction of its epochs.

# %% tags=["hide-input"]
for head in heads if study.tasks else []:
    say("Per recording, with the **{name}** read-out:", name=head.name)
    show_table(leaderboard.leaderboard(scores, "recording", head.name))
if not study.tasks:
    warn("This cohort has no usable labels, so nothing is predicted.")

# %% [markdown]
# ## Are the differences real?
#
# Every pair of methods is compared subject by subject, with Holm's correction {cite:p}`holm1979`
# within each task and read-out. Pairs that differ, if any, are listed.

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
# Neighbouring channels are alike, so far fewer axes are needed than there are dimensions. Unless a
# method's dimensions are mostly noise: that needs many axes too. On **raw** latents these counts
# depend on units (a delay in seconds looks inactive); on **standardised** ones they do not.

# %%
quality = latent_metrics.quality_table(study, methods, split)
publish(study, "quality", quality, group)
usage = ["efficiency", "effective_dimensionality", "explained_variance_top5"]
plots.quality_dots(quality, methods, usage)

# %% [markdown]
# The raw variances of the first fold, and how evenly they are spread over the dimensions.

# %% tags=["hide-input"]
plots.variance_profiles(latent_metrics.variances(study, methods))
plots.efficiency_against_entropy(quality)

# %% [markdown]
# ## How much does one dimension say about a label?
#
# If a label shows at a few electrodes only, the mean over all dimensions hides it. The mean of the
# best fifth does not, but is raised by picking the best.

# %% tags=["hide-input"]
plots.quality_dots(quality, methods, ["mutual_information", "mutual_information_top20"])

# %% [markdown]
# ## Do the dimensions repeat each other?
#
# In the maps of HSIC {cite:p}`gretton2005`, dimensions run channel by channel. Blocks on the
# diagonal are dependence within a channel; stripes are the same feature at different channels.

# %% tags=["hide-input"]
plots.quality_dots(quality, methods, ["hsic", "structure_quality"])
plots.hsic_matrices(latent_metrics.hsic_matrices(study, methods))

# %% [markdown]
# ## Do similar spectra stay close?
#
# The reference here is every channel's log-z spectrum, side by side. Methods that read the signal
# were not built to preserve it, and may keep something else instead.

# %% tags=["hide-input"]
geometry = ["trustworthiness", "continuity", "distance_correlation", "geometry_composite"]
plots.quality_dots(quality, methods, geometry)

# %% [markdown]
# ## Do the latents form clusters?
#
# Distances become alike in many dimensions, so these indices are lower than for the averaged
# spectrum, and compare only within this page.

# %% tags=["hide-input"]
indices = ["silhouette", "davies_bouldin", "calinski_harabasz", "cluster_composite"]
plots.quality_dots(quality, methods, indices)

# %% [markdown]
# ## Which methods see the same thing?
#
# Bright cells are pairs that agree. When two methods together have as many dimensions as there are
# held-out epochs, CCA is 1 whatever they hold; CKA {cite:p}`kornblith2019` is then the better
# guide.

# %%
similarity = latent_metrics.similarity_table(study, methods, split)
publish(study, "similarity", similarity, group)
plots.similarity_matrices(similarity, methods, scaling="standardised")

# %% [markdown]
# ## How well do the models fit, and how fast?
#
# R² is for single channels, whose estimation noise no model can follow. Times are for all channels
# of an epoch.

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
# These accuracies per epoch are quoted from {cite:t}`heiler2025`, Table 4.2. They were **not**
# computed here, and compare with this page only if its cohort is TUH Abnormal.
#
# | method | abnormal | sex |
# |---|---|---|
# | `ctm_nn_pc` | 78.4% | 59.2% |
# | `hopf_pc` | 76.8% | 60.7% |
# | `jr_pc` | 72.2% | 57.3% |
# | `c22` | 79.3% | 62.0% |
# | `pca_pc` | 77.2% | 60.5% |
# | `psd_ae_pc` | 78.2% | 57.7% |
# | `eegnet` | 78.3% | 58.5% |
#
# ## References
#
# The read-outs and metrics follow {cite:t}`heiler2025`, sections 3.5 and 3.6.
# {doc}`/book/reference/study` describes the tables in `results/`, which hold every value.
