# %% [markdown]
# # Phase states
#
# Resting EEG has no events, so which stretches should one analyse? {cite:t}`furman` proposes to let
# a neural network watch how the channels' rhythms keep step with each other, and to look for states
# that come back. The paper describes the method and reports no results, so we test it here.

# %% tags=["parameters"]
study = "study"  # the study folder
data = ""  # a folder of recordings, or "eegmat"; "": simulated, with planted states
channels = None  # electrodes to use; None: the 19 of the 10-20 system
phase_band = [8, 13]  # Hz; phase means something only in a narrow band
circular = True  # False treats phase as a plain number, with Furman's squared error
task = None  # with `data`, the label that colours the map; None: the first
phase_latents = 32
phase_passes = None  # None: 20 in the quick profile, 100 in the full
max_chunks = None  # over all recordings; None: 1,000 if quick, 4,000 if full
device = "auto"  # "cpu" or "cuda"

# %% tags=["hide-input"]
import numpy as np
import pandas as pd
from sklearn.metrics.pairwise import cosine_similarity

from eegdr_lib import plots
from eegdr_lib.companions import phase_states
from eegdr_lib.page import (
    begin,
    parse_switch,
    show_against_library,
    show_contest,
    show_measures,
    warn,
    warn_of_unknown_people,
    warn_unused,
)

study = begin(study, data=data)

# %% [markdown]
# ## From voltage to phase
#
# A rhythm's *phase* is how far it has got through its cycle. We filter to one band, and take from
# each channel what it shares with its neighbours (the surface Laplacian), because the skull would
# otherwise put them in step for no neural reason. The Hilbert transform then gives each channel's
# phase $\phi(t)$, which is cut into *chunks* of 5 s. Amplitude is gone, and nothing below can use
# it. A quarter of the subjects are held out from training.
#
# In the simulated default, a noisy wave crosses the scalp in one of three directions and switches
# every 15 s. Only the coupling between channels tells these states apart.

# %%
limit = max_chunks or study.by_profile(quick=1000, full=4000)
if data:
    chunks = phase_states.load_chunks(data, channels, phase_band, task, limit)
else:
    chunks_per_subject = np.clip(limit // 12, 6, 24)
    chunks = phase_states.simulate_chunks(12, phase_band, study.seed, chunks_per_subject, channels)
    warn_unused("the simulated chunks are labelled by their state", task=task is not None)
for note in chunks.notes:
    warn("{note}", note=note)
subjects = chunks.table["subject"].to_numpy(str)
held_out = phase_states.hold_out(subjects, study.seed)

# %% [markdown]
# ## The autoencoder
#
# The network is trained to copy a chunk through a bottleneck. A convolution mixes the channels, a
# layer with a memory (an LSTM) turns the result into a sequence of short vectors, the *latents*,
# and the decoder does both in reverse. Phase wraps around: $-\pi$ and $\pi$ are the same, though a
# squared error counts them as far apart. So by default the network reads and writes
# $(\cos\phi, \sin\phi)$, and its loss is the distance between those points.
#
# That alone need not tell states apart. To copy a rhythm, the latents learn to turn with it, and
# so their mean over a chunk, which the paper uses, is nearly the same for every state.
# We add a second loss, which uses no labels: the mean latents of a chunk's two halves must be
# nearer to each other than to those of other chunks.

# %%
passes = phase_passes or study.by_profile(quick=20, full=100)
circular = parse_switch("circular", circular)
encoded = phase_states.encode_phases(
    chunks, held_out, phase_latents, circular, passes, study.seed, device, study.path
)
z = encoded["z"].values
plots.training_curves({"Phase autoencoder": encoded}, "Loss")

# %% [markdown]
# If it has learned to copy, the two panels below look alike. They show the first 1.5 s of a
# held-out chunk.

# %%
first_samples = slice(96)  # at 64 Hz
phases = {
    "Held out": chunks.phase[held_out][0, :, first_samples],
    "Copy": encoded["rebuilt"].values[0, :, first_samples],
}
extent = (0, first_samples.stop / 64, len(chunks.channels) - 0.5, -0.5)
colours = {"cmap": "twilight", "vmin": -np.pi, "vmax": np.pi}
figure = plots.matrices(
    phases, "Phase (rad)", chunks.channels, aspect="auto", extent=extent, **colours
)
label = figure.supxlabel("Time (s)")

# %% [markdown]
# ## Do states come back?
#
# Averaging a chunk's latents removes the rhythm, and leaves how the channels are coupled. Two such
# means $z_i$ and $z_j$ are compared by the angle between them:
#
# $$ D_{ij} = \arccos \frac{z_i \cdot z_j}{\|z_i\|\,\|z_j\|}. $$
#
# Here are all chunks of up to two held-out subjects, in order. If there are states, each will show
# as a dark block, and one that returns as a dark block off the diagonal.

# %%
angles = {}
for subject in np.unique(subjects[held_out])[:2]:
    subject_z = z[subjects == subject].astype(float)
    angles[str(subject)] = np.arccos(cosine_similarity(subject_z).clip(-1, 1))
figure = plots.matrices(angles, "Angle (rad)", vmin=0, aspect="auto")
label = figure.supxlabel("Chunk")

stored = phase_states.angular_distances(subject_z).mean()
show_against_library(
    f"The mean angle between the chunks of {subject}", angles[subject].mean(), stored
)

# %% [markdown]
# ## Are the states more than chance?
#
# On held-out subjects, we compare the angle between chunks of the same state with that between
# different states, and again with the states shuffled. In real data no states are known, so each
# recording stands for one. That is a weaker claim: drift or a moved electrode also makes two
# recordings differ, and neighbouring chunks are not independent.
#
# There are two controls: the same network untrained, and principal component analysis (PCA) with
# as many latents. Each model gets two scores.
#
# - The **distance ratio** is the angle within states over that between them. Lower is better, and
#   1 means that states do not matter.
# - **Phase agreement** is the mean cosine of the copy's error: 1 is perfect, and 0 is guessing.

# %%
untrained = phase_states.encode_phases(
    chunks, held_out, phase_latents, circular, 0, study.seed, device
)
pca = phase_states.project_phases(chunks, held_out, phase_latents)
models = {"autoencoder": encoded, "untrained": untrained, "linear": pca}

states = chunks.table["state"].to_numpy(str)[held_out]
latents = {name: encoding["z"].values[held_out] for name, encoding in models.items()}
agreements = {
    name: np.cos(encoding["rebuilt"].values - chunks.phase[held_out]).mean(axis=(1, 2))
    for name, encoding in models.items()
}

# %%
metrics_by_model = {}
for name in models:
    scores = phase_states.state_contrast(latents[name], states, subjects[held_out], study.seed)
    if scores:  # there are none if no two states can be compared
        scores["distance_ratio"] = (
            scores["within_state_distance"] / scores["between_state_distance"]
        )
    metrics_by_model[name] = scores | {"phase_agreement": agreements[name].mean()}
metrics = pd.DataFrame(metrics_by_model, dtype=float).rename_axis("metric")
show_measures(metrics)

# %% [markdown]
# ## Do the states show across subjects?
#
# UMAP {cite:p}`mcinnes2018` lays all chunks out on a map, by their mean latents. It keeps
# neighbours together, but the sizes of its clusters and the gaps between them mean nothing.

# %%
points = phase_states.umap_embedding(z, 2, study.seed)
clouds = {name: points[rows] for name, rows in chunks.table.groupby("label").indices.items()}
plots.scatter({"": clouds}, "First axis of the map", "Second axis")

# %% [markdown]
# ## Which stretches should one analyse?
#
# This is the method's purpose. A chunk ranks high if many others of its recording resemble it: it
# belongs to a state that recurs. Here is the best of each recording, and the file
# `results/phase_states_segments.csv` ranks them all.

# %%
ranked = phase_states.rank_segments(z, chunks.table)
study.save_table("phase_states_segments", ranked)
phase_states.show_best_segments(ranked)

# %% [markdown]
# The ranking saw no amplitudes, so the spectra are an independent check on what it chose. In the
# simulation they should be the same, as its states differ only in their coupling.

# %%
ranks = ranked.sort_index()  # in the order of the chunks
quantile = ranks.groupby("recording")["rank"].rank(pct=True)
quarters = {
    "most recurrent quarter": chunks.psd[(quantile <= 0.25) | (ranks["rank"] == 1)],
    "least recurrent quarter": chunks.psd[quantile > 0.75],
}
plots.spectra({"": quarters})

# %% [markdown]
# ## What it shows

# %%
paired = {"phase_agreement": phase_states.paired_scores(agreements, subjects[held_out])}
if "distance_ratio" in metrics.index:
    paired["distance_ratio"] = phase_states.paired_ratios(latents, states, subjects[held_out])
contest = phase_states.against_controls(
    metrics[metrics.index.isin(paired)],
    lower_is_better=["distance_ratio"],
    paired=paired if chunks.subjects_known else None,
)
study.save_table("phase_states", phase_states.phase_rows(metrics, contest))

# %% tags=["hide-input"]
show_contest("The autoencoder", contest)
phase_states.say_state_contrast(metrics)
if not chunks.subjects_known:
    warn_of_unknown_people()
if study.settings.profile == "quick":
    warn("The quick profile is too short to learn more than which channels are coupled, and how.")

# %% [markdown]
# ## Things to try
#
# - Set `circular = False`, as in the paper. How much worse is the copy where the phase wraps
#   around?
# - Set `phase_latents = 4`. How few numbers does it take to tell the states apart?
# - Set `channels = ["F3", "F4", "C3", "C4", "O1", "O2"]`. Are six electrodes enough?

# %% [markdown]
# ## References
#
# {cite:t}`furman`, section 2.
