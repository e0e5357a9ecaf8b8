# %% [markdown]
# # From recordings to epochs
#
# Every method in this book is given the same 10 s epochs, so that a difference between methods is
# not a difference in cleaning. This chapter makes them, following {cite:t}`heiler2025`, and shows
# what was removed on the way.

# %% tags=["parameters"]
study = "study"  # the study folder; it knows the data, the labels and the profile
channels = None  # electrodes to use, such as "F3,F4,C3,C4,O1,O2"; None: the 19 of the 10-20 system
interpolate = False  # rebuild up to a quarter of the channels, rather than skip the recording
rescale = False  # correct an implausible amplitude by a power of 1000, rather than skip it
ica = True  # remove eye and heart components
muscle_db = 12.0  # rise in 30-45 Hz power that marks a muscle burst
autoreject = "exact"  # how AutoReject finds its limits: "exact", "package" or "off"
max_epochs = 20  # for each recording
simulated_subjects = 36  # size of the simulated cohort, used when there is no data
simulated_seconds = 90  # length of its recordings

# %% tags=["hide-input"]
import pandas as pd

from eegdr_lib.data.channels import parse_channels
from eegdr_lib.data.cleaning import Cleaning, first_block
from eegdr_lib.data.epoch_store import build_epoch_store
from eegdr_lib.data.simulated import write_simulated_cohort
from eegdr_lib.data.sources import study_cohort
from eegdr_lib.locking import locked
from eegdr_lib.plots import cleaning as plots
from eegdr_lib.plots.page import begin, say, show_cohort, show_table, warn
from eegdr_lib.results.comparison import recording_spectra

study = begin(study, banner=False)

# %% [markdown]
# ## The steps
#
# 1. **Channels.** The electrodes are found under whatever names the device gave them.
# 2. **Band and rate.** Each unbroken stretch is resampled to 128 Hz and filtered to 1-45 Hz. Gaps
#    and flat padding are cut out first, so that no filter or epoch crosses one.
# 3. **Bad channels.** One that is flat, far noisier than the rest or unrelated to all of them
#    excludes the recording. The others are referenced to their average.
# 4. **Eyes and heart.** ICA {cite:p}`ablin2018` separates the signal into components. A slow,
#    bursty one next to the eyes is removed, and so is one that follows the heartbeat.
# 5. **Epochs.** The signal is cut into 10 s pieces. Those with a `BAD` annotation or a muscle burst
#    are dropped, then those that AutoReject {cite:p}`jas2017` finds too large.
# 6. **Selection.** Of the rest, those with the lowest ratio of beta to alpha power are kept: the
#    most relaxed, and the least muscle.
# 7. **Spectra.** Welch's method {cite:p}`welch1967` with 4 s Hann windows gives 177 bins.
#
# Each recording is cleaned on its own and remembered, so adding one later costs only its own time.

# %%
settings = Cleaning(
    parse_channels(channels), interpolate, rescale, ica, muscle_db, autoreject, max_epochs
)
with locked(study.path):
    simulated = None
    if not study.settings.data:
        simulated = write_simulated_cohort(
            study.path / "simulated", simulated_subjects, simulated_seconds, study.seed
        )
    cohort = study_cohort(study.settings, settings.channels, settings.interpolate, simulated)
    build_epoch_store(cohort, settings, study.seed, study.path)
    study.save_table("recordings", study.recordings)
show_cohort(study)

# %% [markdown]
# ## What is there to predict?
#
# Each label is a task. A recording without a label is left out of that task only.

# %% tags=["hide-input"]
labels = study.labels.drop_duplicates("recording")
rows = []
for name, task in study.tasks.items():
    known = labels[name].replace("", None).dropna()
    if task.classes:
        values = ", ".join(f"{value} ({n})" for value, n in known.value_counts().items())
    else:
        values = f"{known.min():g} to {known.max():g}"
    missing = len(labels) - len(known)
    rows.append({"task": name, "kind": task.kind, "recordings": values, "unlabelled": missing})
if rows:
    show_table(pd.DataFrame(rows))
for name, reason in study.epochs.attrs["skipped_tasks"].items():
    warn("The task **{name}** is skipped: {reason}.", name=name, reason=reason)
for note in study.epochs.attrs["notes"][:20]:
    warn("{note}", note=note)

# %% [markdown]
# ## What does cleaning do to the signal?
#
# Here is the recording that lost most components, in the 10 s that changed most. Blinks are the
# large, slow deflections at the front of the head (Fp1, Fp2). They should go, and the alpha rhythm
# at the back (O1, O2) should stay.

# %%
recordings = study.recordings
used = recordings[recordings["status"] == "used"].set_index("file")
example = (used["eye_components"] + used["heart_components"]).idxmax()
block = first_block(next(r.path for r in cohort.usable if r.file == example), settings, study.seed)
plots.before_and_after(block, settings.channels)

# %% [markdown]
# The spectrum shows the same from another side: eye movements carry power below about 5 Hz, and
# little else should change. The maps show where on the scalp each removed component lay.

# %% tags=["hide-input"]
plots.removed_components(block, settings.channels)

# %% [markdown]
# ## What was dropped?
#
# If one class loses many more epochs than another, cleaning itself can predict the label. The
# chapter on confounds tests for that.

# %% tags=["hide-input"]
plots.epoch_fates(recordings)
say(
    "**{used} of {total} recordings** are used. They hold {found:,.0f} epochs, of which "
    "{rejected:,.0f} were rejected and {kept:,.0f} kept. ICA removed {eye:.0f} eye and {heart:.0f} "
    "heart components. The file `results/recordings.csv` has a row for each recording.",
    used=len(used),
    total=len(recordings),
    found=used["epochs_found"].sum(),
    rejected=used["epochs_rejected"].sum(),
    kept=used["epochs_kept"].sum(),
    eye=used["eye_components"].sum(),
    heart=used["heart_components"].sum(),
)
if len(used) < len(recordings):
    show_table(recordings.loc[recordings["status"] == "skipped", ["file", "reason"]])
if (used["notes"] != "").any():
    say("These were used, with a remark:")
    show_table(used.loc[used["notes"] != "", ["notes"]])

# %% [markdown]
# ## What the methods will see
#
# The median spectrum of each class, with the middle half of its recordings shaded. Resting EEG
# falls with frequency and has an alpha peak near 10 Hz. The next chapters try to say as much as
# these 177 numbers do with about eight.

# %% tags=["hide-input"]
plots.class_spectra(recording_spectra(study), study.labels, study.tasks.values())

# %% [markdown]
# ## References
#
# The steps are those of {cite:t}`heiler2025`, section 3.3, built on MNE-Python
# {cite:p}`gramfort2013`. {doc}`/book/reference/departures` lists where they differ.
