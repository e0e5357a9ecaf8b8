# %% [markdown] tags=["needs-signals"]
# # From recordings to epochs
#
# An *epoch* is a short, clean stretch of a recording. Every method in this book is given the same
# epochs and the same band of frequencies, so that a difference between methods is not a difference
# in cleaning. This chapter makes them, following {cite:t}`heiler2025`, and shows what was removed
# on the way.

# %% [markdown] tags=["without-signals"]
# # The spectra that were read
#
# This cohort came as power spectra. Every method in this book is given the same ones, over the same
# band of frequencies. This chapter reads them and shows what it understood, so that you can check
# it. The other chapters call each spectrum, with its channels, an *epoch*, and the spectra of one
# person and session a *recording*.

# %% tags=["parameters"]
study = "study"  # the study folder; it knows the data, the labels and the profile
channels = None  # electrodes to use, such as "F3,F4,C3,C4,O1,O2"; None: those the cohort shares
montage = None  # the cap, if its electrodes are numbered, such as "biosemi64"
rename = None  # other names for channels, such as "EEG 001=Fp1,EEG 002=Fp2"
reference = None  # the electrode that the others were recorded against, if the files do not say
sampling_rate = None  # in Hz, for text files without a column of times
conditions = None  # those to use, such as "eyes closed"; None: all
states = None  # the markers that start a state; None: they are recognised
missing = None  # the labels' codes for missing values, such as "999,-99" or "sex=9,age=999"
interpolate = False  # rebuild up to a quarter of the channels, rather than skip the recording
rescale = False  # correct an implausible amplitude by a power of 1000, rather than skip it
ica = True  # remove eye and heart components
muscle_db = 12.0  # rise in 30-45 Hz power that marks a muscle burst
autoreject = "exact"  # how AutoReject finds its limits: "exact", "package" or "off"
max_epochs = 20  # for each recording and condition
compared_recordings = 2  # that the autoreject package is run on too, at some seconds each
simulated_subjects = 36  # size of the simulated cohort, used when there is no data
simulated_seconds = 90  # length of its recordings
band = None  # in Hz, for every method, such as "2,30"; None: what the data cover of 1 to 45
epoch_seconds = None  # from 4 to 60; None: 10, or less if most recordings are shorter
spectra_unit = None  # if the data are spectra: "linear", "db" or "log10"; None: as they say

# %% tags=["parameters", "without-signals"]
study = "study"  # the study folder; it knows the data, the labels and the profile
spectra_unit = None  # "linear", "db" or "log10"; None: as the header or the numbers say
band = None  # in Hz, for every method, such as "2,30"; None: what the data cover of 1 to 45
channels = None  # those to use, such as "F3,F4,C3,C4,O1,O2"; None: those the cohort shares
conditions = None  # those to use, such as "eyes closed"; None: all
missing = None  # the labels' codes for missing values, such as "999,-99" or "sex=9,age=999"

# %% tags=["hide-input"]
import mne
import numpy as np
import pandas as pd

from eegdr_lib import data, page, plots, results, welch

study = page.begin(study, banner=False)
mne.set_log_level("error")

# %% [markdown] tags=["without-signals"]
# ## What was read?
#
# Check this against what you know of your cohort. Logarithms taken for linear power, or two
# conditions taken for one, would change every result that follows. {doc}`/book/howto/spectra` says
# how to correct each.

# %% tags=["without-signals"]
study.read_spectra(spectra_unit, band, channels, conditions, missing)
page.show_cohort(study)

# %% [markdown] tags=["needs-signals"]
# ## Cleaning the cohort
#
# Each recording is cleaned on its own and remembered, so adding one later costs only its own time.
#
# There are two ways to clean differently, and both reach every recording and every result. You can
# change a parameter above. Or you can add a step of yours, by putting a function that takes and
# returns an MNE `Raw` in `own_steps` ({doc}`an example </book/howto/extend>`).

# %% tags=["needs-signals"]
own_steps = []
reading = data.Reading(montage, rename, reference, sampling_rate, conditions, states)
cleaning = data.Cleaning(
    channels,
    interpolate,
    rescale,
    ica,
    muscle_db,
    autoreject,
    max_epochs,
    own_steps,
    reading,
    epoch_seconds=epoch_seconds,
    band=band,
)
paths = study.preprocess(cleaning, simulated_subjects, simulated_seconds, missing)
cleaning = study.cleaning(own_steps)  # now with the channels, states, length and band found
page.show_cohort(study)

# %% [markdown] tags=["needs-signals"]
# ## How was it recorded?
#
# Check this against what you know of your cohort. A wrong reference, or two conditions taken for
# one, changes every result that follows. {doc}`/book/howto/own-data` says how to correct each.

# %% tags=["hide-input"]
page.show_reading(study)

# %% tags=["hide-input", "without-signals"]
page.show_dropped(study)

# %% [markdown]
# ## What is there to predict?
#
# Each label is a task. A recording without a label is left out of that task only. Check the
# ranges: a code for a missing value, such as an age of 999, is a number until `missing` names it.

# %% tags=["hide-input"]
page.show_tasks(study)

# %% [markdown] tags=["needs-signals"]
# ## One recording, step by step
#
# These cells repeat the cleaning for one recording, so that you can see each step. Editing them
# does not change how the cohort is cleaned: if they then give other epochs, the chapter stops and
# says so.
#
# We take the recording from which most eye and heart activity was removed. It is read at 128 Hz,
# with the electrodes found under whatever names the device gave them. Gaps and flat padding are cut
# out, and no filter or epoch crosses the joins. Hum from the mains is taken out first, since the
# band-pass would leave more than half of it.

# %% tags=["needs-signals"]
used = study.recordings.query("status == 'used'").set_index("file")
example = (used["eye_components"] + used["heart_components"]).idxmax()
first_onset = study.labels.groupby("recording")["onset"].first()[example]

raw = data.read_raw(paths[example], cleaning, at=float(first_onset))
raw = data.remove_mains(raw)
raw = raw.filter(l_freq=1.0, h_freq=45.0, picks="all")

# %% [markdown] tags=["needs-signals"]
# The electrode that the others were recorded against reads zero throughout, which is not a fault. A
# wrong unit, or a channel that is flat, far noisier than the rest or unrelated to all of them,
# excludes the recording unless you allow it to be mended. The channels are then referenced to their
# average, which gives that electrode its signal back.

# %% tags=["needs-signals"]
raw = data.restore_reference(raw)
raw = data.check_amplitude(raw, rescale=cleaning.rescale)
raw = data.mend_channels(raw, interpolate=cleaning.interpolate)
raw = raw.set_eeg_reference("average")
before = raw.get_data("eeg")

# %% [markdown] tags=["needs-signals"]
# Independent component analysis (ICA) {cite:p}`ablin2018` separates the signal into components. A
# slow, bursty one next to the eyes is removed, and so is one that follows the heartbeat. Here are
# the seconds that change most. Blinks are the large, slow deflections at the front of the head
# (Fp1, Fp2). They should go, and the alpha rhythm at the back (O1, O2) should stay. A recording
# that is too short for ICA is left as it is. If nothing was removed, there is only one panel.

# %% tags=["needs-signals"]
if cleaning.ica:
    raw = data.remove_components(raw, study.seed)
raw = cleaning.apply_own_steps(raw)

signals = {"Filtered, average reference": before, "Cleaned": raw.get_data("eeg")}
plots.largest_change(signals, cleaning.channels)

# %% [markdown] tags=["needs-signals"]
# Eye movements carry power below about 5 Hz, so little else should change in the channels' spectra.
# If components were removed, maps show where on the scalp the first three lay.

# %% tags=["hide-input", "needs-signals"]
plots.spectra({"": {name: welch(signal) for name, signal in signals.items()}})
plots.removed_maps(raw.info["temp"].removed, cleaning.channels)

# %% [markdown] tags=["needs-signals"]
# The signal is cut into epochs. Those with a `BAD` annotation or a muscle burst are dropped, then
# those that AutoReject {cite:p}`jas2017` finds too large, which it can judge once a recording has
# five epochs. Welch's method {cite:p}`welch1967` with 4 s Hann windows gives a bin every 0.25 Hz.
# Of the epochs left in each condition, those with the lowest ratio of beta to alpha power are kept:
# the most relaxed, and the least muscle. Last, they are cut to the study's band.

# %% tags=["needs-signals"]
raw = data.annotate_muscle(raw, cleaning.muscle_db)
epochs = data.cut_epochs(raw, cleaning.autoreject, study.seed)
spectrum = epochs.compute_psd("welch", fmin=1, fmax=45, n_fft=512, n_overlap=256, window="hann")

psd = spectrum.get_data()
freqs = spectrum.freqs
beta = psd[..., (freqs >= 13) & (freqs < 30)].sum(axis=(1, 2))
alpha = psd[..., (freqs >= 8) & (freqs < 13)].sum(axis=(1, 2))
epoch_states = epochs.metadata["state"].to_numpy()
ranks = pd.Series(beta / alpha).groupby(epoch_states).rank(method="first")
kept_psd = psd[ranks <= cleaning.max_epochs][..., np.isin(freqs, study.freqs)]

# %% tags=["needs-signals"]
is_checked = results.check_shown_steps(study, example, paths[example], cleaning, raw, kept_psd)
page.show_checked_steps(example, len(kept_psd), len(epochs.drop_log), is_checked)

# %% [markdown] tags=["needs-signals"]
# ## Does the autoreject package agree?
#
# The package finds each channel's amplitude limit by a short Bayesian search. We try every possible
# limit on the same criterion, which is quicker. Here both judge the same epochs, starting with the
# recording that lost most. Expect them to agree on gross artefacts, and to differ on borderline
# ones. `-p autoreject package` cleans the whole cohort with the package.

# %% tags=["hide-input", "needs-signals"]
page.show_rejections(results.compare_rejection(study, paths, cleaning, compared_recordings))

# %% [markdown] tags=["needs-signals"]
# ## What was dropped?
#
# If one class loses many more epochs than another, cleaning itself can predict the label. The
# chapter on confounds tests for that.

# %% tags=["hide-input", "needs-signals"]
page.show_dropped(study)
plots.kept_and_dropped(study.recordings)

# %% [markdown]
# ## What the methods will see
#
# The figure shows the median spectrum of each class, with the middle half of its recordings shaded.
# Healthy resting EEG falls with frequency and has an alpha peak near 10 Hz: check yours against
# that. The next chapters try to say as much as these curves do with about eight numbers.

# %% tags=["hide-input"]
spectra = results.recording_spectra(study)
plots.class_spectra(spectra, study.labels, study.tasks.values(), unit=study.power_unit)

# %% [markdown] tags=["needs-signals"]
# ## Things to try
#
# Each of these cleans the cohort again, and the other chapters follow when they are next run.
#
# - Set `ica = False`. How much more power below 5 Hz is there when eye movements stay in?
# - Set `max_epochs = 2`. Do each recording's two most relaxed epochs show a clearer alpha peak?
# - Set `band = "3,25"`. Do the classes still differ without the slowest waves and most muscle?

# %% [markdown] tags=["without-signals"]
# ## Things to try
#
# Each of these reads the spectra again, and the other chapters follow when they are next run.
#
# - Set `band = "3,25"`. Do the classes still differ without the slowest waves and most muscle?
# - Set `missing = 999`. If your labels use that code for "not known", does the range of a task
#   shrink, and its count of recordings with no label grow?

# %% [markdown] tags=["needs-signals"]
# ## References
#
# The steps are those of {cite:t}`heiler2025`, section 3.3, built on MNE-Python
# {cite:p}`gramfort2013`. {doc}`/book/reference/departures` lists where they differ.
