# %% [markdown]
# # Seizure autoencoders
#
# An *autoencoder* is a neural network that squeezes its input into a few numbers, the *latents*,
# and rebuilds it from them. One that has only learned to copy a second of EEG has never heard of
# seizures. Do its latents tell them from background all the same? {cite:t}`kamm2025` finds that
# they do, and that those of principal component analysis (PCA) do not. We repeat that, with
# subjects kept apart and with more controls.

# %% tags=["parameters"]
study = "study"  # the study folder
data = ""  # a TUH Seizure tree, or recordings with annotations or a label each; "": simulated
seizure_label = None  # the column of labels.csv that marks seizure files; None: found by its values
rate = 256  # Hz
seizure_bands = None  # such as {"theta": [4, 8]}; None: Kamm's five, from 1 to 30 Hz
segment_seconds = 5
skip_seconds = None  # at the start of each recording; None: 60, unless the recordings are short
max_microvolts = None  # in a segment; None: 400, unless that removes most of a class
min_per_recording = None  # segments; None: 200, unless few recordings have as many
max_per_recording = 500
max_segments = None  # of single channels in all; None: 2,000 if quick, 30,000 if full
seizure_latents = 50
seizure_passes = None  # None: 8 in the quick profile, 50 in the full
device = "auto"  # "cpu" or "cuda"

# %% tags=["hide-input"]
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score
from sklearn.neighbors import KNeighborsClassifier

from eegdr_lib import evaluation, plots
from eegdr_lib.companions import seizure_vae
from eegdr_lib.page import begin, show_against_library, show_contest, warn, warn_of_unknown_people
from eegdr_lib.plots import companion_title

study = begin(study, data=data)

# %% [markdown]
# ## Segments
#
# Recordings are resampled, filtered into bands, and cut into segments. Each channel of
# a segment is an example of its own, so any montage will do. A segment that straddles the start or
# end of a seizure is left out.
#
# Kamm splits the segments at random. Neighbouring seconds of one seizure then fall on both sides,
# and a classifier can score by recognising the patient. We *hold out* whole subjects: no model
# learns from them, and all scores are theirs. The figure shows a segment of median size from each
# class.

# %%
preparation = seizure_vae.Preparation(
    rate,
    seizure_bands,
    segment_seconds,
    skip_seconds,
    max_microvolts,
    min_per_recording,
    max_per_recording,
    max_segments or study.by_profile(quick=2000, full=30_000),
)
with TemporaryDirectory() as scratch:
    folder = data or seizure_vae.write_seizure_tree(Path(scratch, "simulated"), 12, study.seed)
    segments = seizure_vae.load_segments(str(folder), preparation, seizure_label, study.seed)
bands = list(preparation.bands)
seizure_vae.show_segments(segments)

# %%
typical = {}
for name, in_class in {"background": ~segments.seizure, "seizure": segments.seizure}.items():
    amplitudes = segments.signals[in_class, -1].std(axis=1)
    rows_by_size = np.flatnonzero(in_class)[np.argsort(amplitudes)]
    typical[name] = 1e-6 * segments.signals[rows_by_size[len(rows_by_size) // 2]]
plots.traces(typical, [companion_title(band) for band in [*bands, "full"]], rate)

# %% [markdown]
# ## The models
#
# Each band has its own. The encoder reads a random second $x$ of a segment with filters of 5, 7, 9
# and 11 samples side by side, and halves its length four times. The decoder mirrors it, and makes
# the copy $\hat x$. The **variational autoencoder** (`vae`) draws its latents $z$ from a Gaussian
# $q$, and is trained to make this loss small:
#
# $$ \| x - \hat x \|^2 + D_\mathrm{KL}\big(q(z \mid x) \,\|\, \mathcal N(0, I)\big). $$
#
# The second term keeps $q$ near a standard Gaussian. The **deterministic autoencoder** (`dae`) uses
# the mean of $q$, and drops that term. There are four controls:
#
# - **PCA**, with as many components as the autoencoders have latents;
# - **band power** (`log_power`), which is one number, the logarithm of the band's mean square;
# - the **untrained network**, with the random weights that it starts from;
# - the **raw samples** (`signal`), which are not reduced at all.
#
# The tables cover all bands, and the figures show the middle one.

# %%
passes = seizure_passes or study.by_profile(quick=8, full=50)
recipe = seizure_vae.Recipe(rate, seizure_latents, passes, study.seed, device, study.path)
encodings = seizure_vae.encode_all(segments, bands, recipe)

drawn_band = bands[len(bands) // 2]
curves = {companion_title(model): encodings[model, drawn_band].curves for model in ("vae", "dae")}
plots.training_curves(curves, f"Loss, {companion_title(drawn_band)} band")

# %% [markdown]
# ## How well do they copy?
#
# One second of a band that is 5 Hz wide can be described by about ten numbers. Kamm's 50 latents
# hardly compress it, so copying is an easy test. The table has the correlation of each copy with
# its original (`pcc`), where 1 is perfect.

# %%
signals = segments.signals[segments.held_out, bands.index(drawn_band)]
original = seizure_vae.middle(signals[0], rate)
panels = {
    companion_title(model): {"held out": original, "copy": encodings[model, drawn_band].rebuilt[0]}
    for model in ("vae", "dae", "pca")
}
times = np.arange(rate) / rate
plots.curves(times, panels, "Time (s)", f"µV, {companion_title(drawn_band)} band")

reconstruction = seizure_vae.reconstruction_table(segments, encodings, bands, rate)
seizure_vae.show_by_band(reconstruction, "pcc")

# %% [markdown]
# Why can PCA copy so well? A second can start anywhere in a wave, so PCA's components are nearly
# sines and cosines, and a few of them span the band. PCA is a Fourier transform here.

# %%
loadings = encodings["pca", drawn_band].loadings
panels = {f"Component {n + 1}": {"": loadings[n]} for n in range(0, min(6, len(loadings)), 2)}
plots.curves(times, panels, "Time (s)", "Weight of each sample")

# %% [markdown]
# ## Can a classifier find the seizures?
#
# We train classifiers on each model's latents. *Logistic regression* splits the classes by a
# straight line. *Nearest neighbours* asks what the most similar training segments
# were. The score is the *AUC*: the chance that a seizure is ranked above a background segment, so
# that 0.5 is guessing.

# %%
train, test = ~segments.held_out, segments.held_out
y = segments.seizure[train]
scores = {}
for model_and_band, encoding in encodings.items():
    X = evaluation.standardise(encoding.z, encoding.z[train])
    logistic = LogisticRegression(class_weight="balanced", max_iter=2000).fit(X[train], y)
    neighbours = KNeighborsClassifier(int(np.sqrt(len(y)))).fit(encoding.z[train], y)
    scores[model_and_band] = {
        "logistic": logistic.decision_function(X[test]),
        "knn": neighbours.predict_proba(encoding.z[test])[:, 1],
    }
latent = seizure_vae.latent_table(segments, encodings, scores, study.seed)

auc = roc_auc_score(segments.seizure[test], scores["vae", drawn_band]["logistic"])
stored = latent.set_index(["metric", "model", "band"]).at[
    ("auc_logistic", "vae", drawn_band), "value"
]
show_against_library(
    "Logistic regression's AUC on the variational autoencoder's middle band", auc, stored
)

# %% [markdown]
# The intervals count the held-out subjects or files, and not their segments. A star marks an AUC
# that differs from PCA's at p < 0.05, by DeLong's test {cite:p}`delong1988` over subjects. With few
# subjects, that takes a large difference. If nearest neighbours do as well on the raw samples, the
# latents only keep what was there.

# %% tags=["hide-input"]
seizure_vae.show_aucs(latent)

# %% [markdown]
# A straight line must fail on PCA, for a trivial reason. A seizure is mostly *larger* than
# background. But a wave and its negative are equally likely, so each of PCA's latents is symmetric
# around zero, and no straight line can split large from small. The fair control is band power. The
# figure shows the held-out segments along the line that best splits the training segments.

# %%
discriminants = {}
for model in ("vae", "dae", "pca", "log_power"):
    z = encodings[model, drawn_band].z
    X = evaluation.standardise(z, z[train])
    discriminant = LinearDiscriminantAnalysis().fit(X[train], y)
    discriminants[companion_title(model)] = discriminant.transform(X[test])[:, 0]
truth = np.where(segments.seizure[test], "seizure", "background")
plots.histograms(
    discriminants, truth, f"Position along the line, {companion_title(drawn_band)} band"
)

# %% [markdown]
# The *trace ratio* puts a number on such overlap, for all latents at once. It is the spread between
# the classes' centres over the spread within the classes, so 0 means that they share a centre.

# %% tags=["hide-input"]
seizure_vae.show_by_band(latent, "trace_ratio")

# %% [markdown]
# ## Do the two autoencoders differ?
#
# Kamm tests that as if each segment were a person of its own, which makes small gaps significant.
# The table has those p-values, and the ones that count subjects.

# %% tags=["hide-input"]
seizure_vae.show_autoencoder_tests(latent)

# %% [markdown]
# ## Cited values for TUH Seizure
#
# These AUCs are quoted from {cite:t}`kamm2025`, Tables 4.4 and 4.5. They come from other data and a
# split by segment, and were **not** computed here. Each cell has the AUC of logistic regression,
# and then that of nearest neighbours.
#
# | band | variational autoencoder | deterministic autoencoder | PCA |
# |---|---|---|---|
# | delta | 0.644, 0.722 | 0.660, 0.722 | 0.500, 0.710 |
# | theta | 0.748, 0.743 | 0.745, 0.744 | 0.502, 0.747 |
# | alpha | 0.726, 0.727 | 0.727, 0.729 | 0.499, 0.740 |
# | low beta | 0.714, 0.716 | 0.711, 0.715 | 0.506, 0.718 |
# | high beta | 0.662, 0.674 | 0.670, 0.676 | 0.500, 0.674 |
#
# Scores on the Bonn segments {cite:p}`andrzejak2001` are much higher, and mean less. Those were
# picked by eye, name no subjects, and all their seizures are intracranial, while part of their
# background is from the scalp.
#
# ## What it shows
#
# The scores are averaged over the bands. The file `results/seizure_vae.csv` has them for each band,
# with the copies' squared errors and the distances between the classes' centres.

# %%
paired = seizure_vae.paired_band_means(segments, encodings, scores, bands)
variational = seizure_vae.band_contest("vae", reconstruction, latent, paired)
deterministic = seizure_vae.band_contest("dae", reconstruction, latent, paired)
rows = seizure_vae.seizure_rows(reconstruction, latent, [variational, deterministic])
study.save_table("seizure_vae", rows)

# %% tags=["hide-input"]
show_contest("The variational autoencoder", variational, explain=False)
show_contest("The deterministic autoencoder", deterministic)
if segments.split_by == "file":
    warn_of_unknown_people()
if study.settings.profile == "quick":
    warn("The quick profile may be too short for the autoencoders to copy as well as PCA does.")

# %% [markdown]
# ## Things to try
#
# - Set `seizure_latents = 4`. Now the models really have to compress. Does PCA still copy best?
# - Set `seizure_bands = {"slow": [1, 8], "fast": [8, 30]}`. Do two wide bands find the seizures as
#   well as five narrow ones?

# %% [markdown]
# ## References
#
# {cite:t}`kamm2025`, chapters 3 and 4.
