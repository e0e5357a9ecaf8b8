# %% [markdown] tags=["only-results_small"]
# # Results: the averaged spectrum
#
# Each method on this page reduces an epoch's spectrum, averaged over channels, to a handful of
# numbers: its *latents*. Are a brain model's latents as good as those of a method that knows
# nothing about brains? We ask whether they predict the labels, and then how much of the spectrum
# they keep.

# %% [markdown] tags=["only-results_medium"]
# # Results: every channel
#
# Averaging over channels throws away where on the head something happens. The methods on this page
# keep that, at the price of many more latents and of noisier spectra. Do the brain models keep up?
# The steps are those of the chapter on the averaged spectrum, which explains them.

# %% tags=["parameters"]
study = "study"  # the study folder
readouts = "linear,mlp"  # either or both
trials = None  # of the MLP search; None: 1 (no search) in the quick profile, 50 in the full
readout_passes = None  # most passes for each trial; None: 30 in the quick profile, 100 in the full
split = "eval"  # the epochs that latent metrics are computed on: "eval" or "train"
all_figures = False  # also draw the other metrics of latents, which the CSV files always hold
device = "auto"  # "cpu" or "cuda"

# %% tags=["hide-input", "first-page"]
from eegdr_lib import page, plots, results

study = page.begin(study)

# %% tags=["only-results_small", "first-page"]
group = "small"  # the methods that read the channel-averaged spectrum
methods = results.compared_methods(study, group)

# %% tags=["only-results_medium"]
group = "medium"  # the methods that read every channel
methods = results.compared_methods(study, group)

# %% tags=["hide-input", "only-results_small"]
page.show_confounds(results.screen_confounds(study))

# %% [markdown] tags=["only-results_small", "needs-scores"]
# ## One method, one fold
#
# A *task* is a label to predict, and a *read-out* is what predicts it from the latents. A fair
# score comes from people whom the read-out has never seen. So the cohort is divided into *folds*:
# each holds some people out, with all their epochs, and leaves the others to train on. We take one
# fold, and *standardise* each latent by its mean and standard deviation in the training epochs.

# %% [markdown] tags=["only-results_medium", "needs-scores"]
# ## One fold, with every channel
#
# A fit for each channel gives its parameters once for each channel, and all of them go into one
# read-out. With more latents than people, the penalty decides how much of that detail is trusted.

# %% tags=["needs-scores"]
import numpy as np
import pandas as pd
from sklearn import metrics
from sklearn.linear_model import Ridge
from sklearn.preprocessing import StandardScaler

method = results.example_method(methods)
task, fold = results.example_fold(study)

latents = study.latents(method)["z"]  # (fold, epoch, feature)
learns = latents.sizes["fold"] > 1  # if not, the same latents serve every fold
z = latents.isel(fold=fold if learns else 0).values.astype(float)

y = study.labels[task.name]
is_labelled = y.isin(task.classes) if task.classes else y.notna()
train = is_labelled & ~study.held_out[fold]
test = is_labelled & study.held_out[fold]

scaler = StandardScaler().fit(z[train])
X_train = scaler.transform(z[train]).clip(-10, 10)  # so that no wild value dominates
X_test = scaler.transform(z[test]).clip(-10, 10)

# %% [markdown] tags=["only-results_small", "needs-scores"]
# The *linear* read-out gives an epoch the class whose mean is nearest, allowing for how the latents
# vary together. Its score is the *balanced accuracy*: the share of each class that it recognises,
# averaged over the classes. A number, such as age, is predicted by ridge regression and scored by
# the *mean absolute error* (MAE). In both, a *penalty* keeps the read-out from following noise. We
# take the one that the library chose, using the training people alone.

# %% tags=["needs-scores"]
library_fold = results.fold_score(study, method, task, fold)
penalty = library_fold["penalty"]

if task.classes:
    means = pd.DataFrame(X_train).groupby(y[train].to_numpy()).mean()
    covariance = np.cov(X_train.T, ddof=0) + penalty * np.eye(z.shape[1])
    precision = np.linalg.inv(covariance)
    distances = metrics.pairwise_distances(X_test, means, "mahalanobis", VI=precision)
    predicted = means.index[distances.argmin(axis=1)]
    score = metrics.recall_score(y[test], predicted, labels=np.unique(y[test]), average="macro")
else:
    ridge = Ridge(alpha=penalty * len(X_train)).fit(X_train, y[train])
    score = metrics.mean_absolute_error(y[test], ridge.predict(X_test))

page.show_fold_score(score, library_fold)

# %% [markdown] tags=["only-results_small"]
# ## Do the latents predict the labels?
#
# The library scores every method and task in every fold, and divides the cohort anew several times
# where that is quick. Beside the linear read-out it trains a small neural network, the *MLP*, which
# can find a label that does not lie in plain view, but needs many people to do so. You can
# also add {doc}`a read-out of your own </book/howto/extend>`.
#
# The lines are 95% intervals. They count people, since the epochs of one person are alike
# ({doc}`how they are made </book/reference/scores>`). The dotted line is chance, and an arrow marks
# a score where lower is better. The grey rows are controls, which see no EEG.

# %% [markdown] tags=["only-results_medium"]
# ## Do the channels help to predict the labels?
#
# Set these scores beside those of the averaged spectrum. With so many latents, a read-out can learn
# who is who instead of the label. That shows as a low score and not as a false success, because
# only held-out people are scored.

# %% tags=["first-page"]
chosen_readouts = results.choose_readouts(study, readouts, trials, readout_passes, device)
scores = results.score_methods(study, methods, chosen_readouts)
results.publish(study, "scores", scores, group)

# %% tags=["hide-input"]
page.show_search(chosen_readouts)
plots.leaderboard(scores, methods, level="epoch")

# %% [markdown] tags=["only-results_small", "needs-repeats", "needs-scores"]
# The figure scores single epochs, but a clinician decides about a whole recording. The tables
# therefore average the predictions of a recording's epochs, which removes some of their noise.

# %% tags=["hide-input"]
page.show_scores(study, scores, level="recording")

# %% [markdown] tags=["only-results_small"]
# ## Are the differences real?
#
# Two intervals can overlap although one method is better for nearly every person. So each pair of
# methods is compared person by person, with a paired t-test on the scores per epoch. Holm's method
# {cite:p}`holm1979` corrects for the number of pairs within each task and read-out. A pair that
# does not differ has not been shown to be equal: the cohort may be too small to tell.

# %% [markdown] tags=["only-results_medium"]
# ## Which methods differ?

# %%
tests = results.compare_pairs(study, methods, chosen_readouts)
results.publish(study, "comparisons", tests, group)
page.show_pairs(tests)

# %% [markdown] tags=["only-results_small"]
# The best of many methods is partly the luckiest. So the book's *verdict* rests on one pair that
# was {doc}`fixed beforehand </book/reference/scores>`, a brain model and PCA. If the study has
# both, it is worked out here for each task, and the book's first page gives it.

# %% [markdown] tags=["only-results_medium"]
# The book's first page gives the verdict for the averaged spectrum. This is the one for a brain
# model and PCA that each read every channel, if the study has both.

# %% tags=["first-page"]
verdicts = results.verdict_table(study, methods)
results.publish(study, "verdicts", verdicts, group)

# %% tags=["hide-input", "only-results_medium"]
page.show_verdicts(verdicts)  # with its own warning of confounds
if verdicts.empty:
    page.show_confounds(results.screen_confounds(study))

# %% [markdown] tags=["only-results_small", "needs-large-folds"]
# ## How much of the spectrum do the latents keep?
#
# The rest of this page uses no label. R² is the share of a spectrum that a method can redraw from
# its latents: 1 is perfect, and below 0 is worse than a flat line. For the *shape*, a fit may be
# stretched to the height of the log spectrum. In *decibels* a physical model may not, which is
# harder. The mean spectrum of the training people shows what knowing nothing of the epoch gets.
# Hopf's R² covers its bands only.

# %% [markdown] tags=["only-results_medium", "needs-large-folds"]
# ## How much of each channel do the latents keep?
#
# Expect a lower R² here: a single channel's spectrum has more noise, which no model can follow.

# %% tags=["needs-large-folds"]
quality = results.quality_table(study, methods, split)
results.publish(study, "quality", quality, group)
page.show_redrawing(quality)

# %% [markdown] tags=["only-results_small", "needs-large-folds"]
# Latents that redraw a spectrum can still be hard to use, so the figure asks more of them.
#
# - **Geometry** is 1 if epochs with similar spectra have similar latents, and no others do
#   {cite:p}`venna2001`. PCA is built for that. A best fit loses when it jumps between sets of
#   parameters that fit equally well.
# - **Axes for 95%** counts the independent directions that hold nearly all of the latents'
#   variance. If it is far below their number, the latents repeat each other.
# - **Reliability** (ICC) is 1 if the epochs of one recording agree, and 0 if they differ as much as
#   strangers' do. It takes several epochs of each recording.
#
# Go by the standardised dots. The raw ones, which {cite:t}`heiler2025` reports, depend on units: a
# rate in the hundreds swamps a delay in seconds.

# %% [markdown] tags=["only-results_medium", "needs-large-folds"]
# Geometry now compares the spectra of all channels side by side. The more alike the channels are,
# the fewer axes are needed, while latents that are mostly noise need many.

# %% tags=["needs-large-folds"]
plots.quality_dots(quality, methods, ["geometry_composite", "effective_dimensionality", "icc"])

# %% [markdown] tags=["only-results_small", "needs-large-folds"]
# ## Which methods see the same thing?
#
# Centred kernel alignment (CKA) {cite:p}`kornblith2019` is 1 if two methods arrange the epochs in
# the same way, whatever they call their latents. Bright cells are pairs that agree. If a brain
# model agrees with PCA, it offers a reading of the same information, and not new information.

# %% [markdown] tags=["only-results_medium", "needs-large-folds"]
# ## Which methods agree?
#
# A method that reads the signal itself can see how channels relate, which no spectrum shows. If the
# study has one, a dark row means that it arranges the epochs in a way of its own.

# %% tags=["needs-large-folds"]
similarity = results.similarity_table(study, methods, split)
results.publish(study, "similarity", similarity, group)
alignment = similarity[similarity["metric"] == "linear_cka"]
if not plots.similarity_matrices(alignment, methods, scaling="standardised"):
    page.say("There is only one method on this page, so there is no pair to compare.")

# %% [markdown] tags=["only-results_small", "needs-large-folds"]
# `results/quality.csv` and `results/similarity.csv` also hold the thesis's other metrics, such as
# the dependence between latents (HSIC) {cite:p}`gretton2005` and how well they cluster.
# {doc}`/book/reference/latent-metrics` explains each, and `all_figures` draws them here.

# %% tags=["hide-input", "needs-large-folds"]
if page.parse_switch("all_figures", all_figures):
    page.show_other_metrics(quality, similarity, methods)
    if len(fits := results.fit_table(study, methods)):
        page.show_table(fits)
    plots.variance_profiles(results.variances(study, methods))
    plots.dependence_maps(results.hsic_matrices(study, methods))

# %% tags=["hide-input", "without-large-folds"]
wants_figures = page.parse_switch("all_figures", all_figures)
page.warn_unused("the folds are too small", split=split != "eval", all_figures=wants_figures)

# %% [markdown]
# ## What it shows

# %% tags=["hide-input"]
page.show_above_chance(scores)

# %% tags=["hide-input", "needs-large-folds"]
page.show_leaders(quality, methods)

# %% [markdown] tags=["only-results_small"]
# ## Things to try
#
# - Set `trials = 3`. Does the MLP gain on the linear read-out when it may choose among three
#   settings?
# - Set `split = "train"`. Do the methods that learn redraw the spectra of their training people
#   better than those of strangers?

# %% [markdown] tags=["only-results_small"]
# ## References
#
# The read-outs and metrics follow {cite:t}`heiler2025`, sections 3.5 and 3.6; the search uses
# Optuna {cite:p}`akiba2019`. `results/scores.csv` also has accuracy, AUC, R² and a permutation test
# of each.
#
# For a study of TUH Abnormal, these are the accuracies per epoch in the thesis's Tables 4.1 and
# 4.2. They are quoted, and were **not** computed here.
#
# | method | abnormal, averaged | abnormal, every channel | sex, averaged | sex, every channel |
# |---|---|---|---|---|
# | corticothalamic, CMA-ES | 70.0% | | 55.6% | |
# | corticothalamic, network | 74.1% | 78.4% | 58.2% | 59.2% |
# | Hopf | 73.9% | 76.8% | 59.6% | 60.7% |
# | Jansen-Rit | 69.6% | 72.2% | 53.0% | 57.3% |
# | Wong-Wang | 61.3% | | 55.5% | |
# | PCA | 73.5% | 77.2% | 57.0% | 60.5% |
# | spectral autoencoder | 74.4% | 78.2% | 57.0% | 57.7% |
# | catch22 | | 79.3% | | 62.0% |
# | EEGNet autoencoder | | 78.3% | | 58.5% |

# %% [markdown] tags=["only-results_medium"]
# ## Things to try
#
# - Set `readout_passes = 3`. Does the MLP do better when it has no time to learn who is who?
# - Set `all_figures = True`. In the maps of dependence, a fit's latents run channel by channel. Do
#   you see stripes, where one parameter is much the same all over the head?

# %% [markdown] tags=["only-results_medium"]
# ## References
#
# These are the methods of Table 4.2 in {cite:t}`heiler2025`, with some added. The chapter on the
# averaged spectrum quotes that table.
