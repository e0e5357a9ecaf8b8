# %% [markdown]
# # Common ground
#
# Studies are recorded with different electrodes, amplifiers and filters, and their labels are named
# by different people. What is left that they have in common? This chapter puts them on that ground,
# so that the next chapters compare like with like. The studies themselves are only read.
#
# Each recording becomes one mean spectrum for each of its conditions, by these rules. None of them
# looks at a diagnosis or a score.
#
# - **Channels.** We keep those that every study has. Old and new names, such as T3 and T7, are the
#   same electrode.
# - **Reference.** EEG is a difference between electrodes, and its spectrum depends on what is
#   subtracted. From every signal we subtract the average of the shared channels.
# - **Band.** We use at most 2 to 30 Hz. Below that, recordings differ in drift and eye movements.
#   Above it, they differ in muscle, in the hum of the mains, and in gentle filters that cannot be
#   told from the brain. The band is narrower if a study covers less, or shows a steep filter.
# - **Resolution.** Power is averaged into the frequency bins of the coarsest study.
# - **Labels.** Tasks and classes match if they have the same name. For the rest there is `same`.
# - **People.** Equal subject ids in two studies are different people, unless `same` says otherwise.
#   Equal signals or spectra are the same person.

# %% tags=["parameters"]
study = "comparison"  # the comparison's folder; it knows the studies, tasks and methods
same = None  # names that mean the same, such as "AD=alzheimer,CN=control,diagnosis=group"
band = None  # in Hz, such as "1,45"; None: by the rule above
channels = None  # some of the shared ones, such as "O1,O2"; "mean": each study's mean of its own
conditions = None  # those to use, such as "eyes closed"; None: all
rereference = True  # False leaves each study's signals with the reference that they have

# %% tags=["hide-input"]
import numpy as np
import pandas as pd

from eegdr_lib import plots, results, welch
from eegdr_lib.page import begin, say, show_common_ground, show_table, warn

study = begin(study, banner=False)

# %% [markdown]
# ## Who is compared, and what is given up?
#
# Check the classes against what you know of the studies: a class that has another name in each of
# them is not compared until `same` joins the names.

# %%
results.make_common_ground(study, same, band, channels, conditions, rereference)
sites = results.sites_of(study)
show_common_ground(study)

# %% [markdown]
# ## One recording, step by step
#
# We take the first recording as its own study has it. If it is a signal, we subtract the reference
# and estimate the spectrum again by Welch's method {cite:p}`welch1967`. Then we average over its
# epochs, and over the channels that are compared.

# %%
epochs = results.source_epochs(study, row=0)
freqs = epochs["freq"].values
psd = epochs["psd"].astype(float)
if reference := epochs.attrs["reference"]:
    signal = epochs["signal"].astype(float)
    signal = signal - signal.sel(channel=reference).mean("channel")
    psd = psd.copy(data=welch(signal.values, freqs))
power = psd.sel(channel=epochs.attrs["channels"]).mean(["epoch", "channel"]).values

# %% [markdown]
# Each bin of the common grid gets the power that lies between its two edges. The result should have
# the shape of the spectrum that the comparison stored.


# %%
def bin_edges(centres):
    step = centres[1] - centres[0]
    return np.append(centres - step / 2, centres[-1] + step / 2)


power_below = np.append(0, np.cumsum(power))
by_hand = np.diff(np.interp(bin_edges(study.freqs), bin_edges(freqs), power_below))
spectra = study.epochs["psd"].mean("channel").values
gap_db = np.ptp(10 * np.log10(by_hand / spectra[0]))

# %% tags=["hide-input"]
if gap_db < 0.05:
    say("It does, to within **{gap:.3f} dB** at every frequency.", gap=gap_db)
else:
    warn("It differs by {gap:.2f} dB. These cells change only the example.", gap=gap_db)

# %% [markdown]
# ## How alike are the studies now?
#
# Each line is the median spectrum of a study, with the middle half of its recordings shaded. A
# difference in height is harmless to the brain's parameters, which describe the shape. A difference
# in shape may be the people's or the recorder's, and the chapter on transfer measures how much it
# matters.

# %%
by_site = {name: spectra[site.rows] for name, site in sites.items()}
plots.spectra({"": by_site}, freqs=study.freqs, unit=study.power_unit)

# %% [markdown]
# ## Does the brain model fit everywhere?
#
# Each method now reduces every spectrum to a few numbers. A model's parameters can be compared only
# between studies whose spectra it can draw. R² is the share of a log spectrum's variance that the
# fit explains, so noisier spectra have a lower one. The table has each study's median.

# %%
latents = study.extract_all({name: {} for name in study.settings.methods if study.wants(name)})
r2 = {
    name: [float(fit["r2"][site.rows].median()) for site in sites.values()]
    for name, fit in latents.items()
    if name.startswith(("ctm", "jr", "wong_wang", "hopf"))
}

# %% tags=["hide-input"]
if r2:
    show_table(pd.DataFrame(r2, index=list(sites)).T.rename_axis("method"), digits=2)
else:
    say("No brain model is among the methods of this comparison.")

# %% [markdown]
# ## Things to try
#
# - Set `band = (4, 20)`, and run the next chapters again. Does a finding survive on the frequencies
#   that filters touch least? Report every band that you tried, and not only the best.
# - Set `rereference = False`. If the studies were cleaned with different channels, do their spectra
#   move apart?
