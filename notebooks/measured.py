# %% [markdown]
# # The spectrum that was measured
#
# The last chapters compared *shapes*, as {cite:t}`heiler2025` does. But do those parameters
# describe the recording? Here the corticothalamic model has to draw the spectrum as it is, in
# µV²/Hz, with separate terms for what is not brain.

# %% tags=["parameters"]
study = "study"  # the study folder
bounds = {}  # bounds to change, such as {"t0": [0.07, 0.12]}
fmin = 1.0  # Hz, the band that is fitted
fmax = 45.0
posterior_passes = None  # of 25,600 simulations each; None: 25 if quick, 100 if full
task = None  # the label to show parameters by; None: the first with classes
device = "auto"  # "cpu" or "cuda", to train the posterior on

# %% tags=["hide-input"]
import numpy as np
import pandas as pd
from sklearn.decomposition import PCA

from eegdr_lib import (
    FREQS,
    fit_measured,
    fit_spectra,
    fitting_range,
    get_model,
    make_method,
    own_bounds,
    plots,
)
from eegdr_lib.page import begin, say, show_table, warn

study = begin(study)

# %% [markdown]
# ## Why a z-scored fit misleads
#
# Z-scoring divides each log spectrum by its own spread, and dividing a logarithm is taking a root.
# So the data are compared with the model *raised to a free power*, $P^{\,k}$. Only $k = 1$ is the
# model. We take up to 400 held-out epochs, and draw their z-scored fits in decibels.

# %%
bins = fitting_range(FREQS, fmin, fmax)
freqs = FREQS[bins]
held = np.flatnonzero(study.held_out.any(axis=0))
some = held[:: -(-len(held) // 400)]
psd = study.epochs["psd"][some].values.mean(axis=1, dtype=float)[:, bins]


def decibels(power):
    return 10 * np.log10(1e12 * power)


def r2(fitted):
    return 1 - np.var(decibels(psd) - fitted, axis=1) / np.var(decibels(psd), axis=1)


def on_bound(theta, limits):
    position = (theta - limits[:, 0]) / np.ptp(limits, axis=1)
    return np.mean((position < 0.01) | (position > 0.99))


shapes = fit_spectra("ctm", psd, freqs, seed=study.seed)
drawn = decibels(get_model("ctm").spectrum(shapes["theta"].values, freqs))
drawn += np.mean(decibels(psd) - drawn, axis=1, keepdims=True)  # the best gain
power = decibels(psd).std(axis=1) / drawn.std(axis=1)

# %% tags=["hide-input"]
panels = {}
for epoch in np.argsort(power)[[len(psd) // 10, len(psd) // 2, -1 - len(psd) // 10]]:
    level = drawn[epoch].mean()
    panels[f"Epoch {some[epoch]}: k = {power[epoch]:.2f}"] = {
        "data": decibels(psd[epoch]),
        "the model": drawn[epoch],
        "the model to the power k": level + power[epoch] * (drawn[epoch] - level),
    }
plots.curves(freqs, panels, "Frequency (Hz)", "Power (dB re 1 µV²/Hz)")
say(
    "In this cohort the median *k* is **{k:.2f}**. The fits have a median R² of {shape:.2f} when "
    "z-scored, and of **{drawn:.2f}** in decibels. Of their parameters, {stuck:.0%} are within 1% "
    "of a bound.",
    k=np.median(power),
    shape=float(shapes["r2"].median()),
    drawn=np.median(r2(drawn)),
    stuck=on_bound(shapes["theta"].values, get_model("ctm").bounds),
)

# %% [markdown]
# ## A model of the measurement
#
# The electrode also picks up muscle {cite:p}`abeysuriya2016` and white noise, and the recorder
# filters the sum. With no terms of their own, those would be absorbed into "brain" parameters.
#
# $$
# \begin{aligned}
# S &= (\text{gain} \cdot P + \text{muscle} \cdot M + \text{floor}) \cdot LP \cdot HP, \\
# M &= \frac{4\, (f/40)^2}{\left(1 + (f/40)^2\right)^2}, \\
# LP &= \frac{1}{1 + (f/\text{corner})^{2\,\text{order}}}, \\
# HP &= \frac{1}{1 + (\text{slow}/f)^4}.
# \end{aligned}
# $$
#
# `ctm_map` finds the most probable of these 14 numbers for $\log S$. Its loss is Student's t with
# four degrees of freedom, so that a narrow line does not steer it. A weak Gaussian prior keeps
# parameters that the spectrum does not determine off their bounds, and the delay is held to the 60
# to 140 ms that a thalamus can have. The latent is the eight brain parameters alone.

# %%
bounds = {"t0": (0.06, 0.14)} | own_bounds("ctm", bounds)
model = get_model("ctm", bounds)
fit = fit_measured(model, psd, freqs)

worst_first = np.argsort(fit["r2"].values)
ranks = {"Good": 9 * len(psd) // 10, "Median": len(psd) // 2, "Poor": len(psd) // 10}
ranks |= {"Third worst": 2, "Second worst": 1, "Worst": 0}
chosen = {title: worst_first[min(rank, len(psd) - 1)] for title, rank in ranks.items()}
plots.measured_fits(fit, psd, chosen)

# %% [markdown]
# The fit is brain, muscle and floor added up, and then filtered: where the dashed curve parts from
# it, a filter is at work. What the model lacks shows in the mean residual. One that stays near 0 dB
# is noise; a hump is something that most spectra have and the model cannot draw.

# %% tags=["hide-input"]
residuals = {
    "z-scored fit": decibels(psd) - drawn,
    "measured fit": decibels(psd) - decibels(fit["fitted"].values),
}
bands = {
    name: {"": [own.mean(axis=0), *np.percentile(own, [25, 75], axis=0)]}
    for name, own in residuals.items()
}
for axis in plots.curves(freqs, bands, "Frequency (Hz)", "Data − fit (dB): mean, quartiles").axes:
    axis.axhline(0, color="black", linewidth=0.8)

# %% [markdown]
# ## Is that a good fit?
#
# All EEG spectra look alike, so a high R² is cheap. The training subjects' mean spectrum shows what
# one number, the level, gets. PCA of their log spectra gets 13 components and the level: as many
# numbers as the measured fit has in all. specparam {cite:p}`donoghue2020` uses up to 14 too.

# %%
controls = {"the mean spectrum": np.empty_like(psd), "PCA": np.empty_like(psd)}
for held_out in study.held_out:
    training = np.flatnonzero(~held_out if not held_out.all() else held_out)
    known = study.epochs["psd"][training[:: -(-len(training) // 5000)]].values.mean(axis=1)
    known, new = (decibels(p) for p in (known[:, bins], psd[held_out[some]]))
    known, new = (x - x.mean(axis=1, keepdims=True) for x in (known, new))
    pca = PCA(min(13, *known.shape), svd_solver="full").fit(known)
    controls["the mean spectrum"][held_out[some]] = pca.mean_
    controls["PCA"][held_out[some]] = (
        pca.mean_ + (new - pca.mean_) @ pca.components_.T @ pca.components_
    )

# %% tags=["hide-input"]
compared = {
    ("the mean spectrum", 1): r2(controls["the mean spectrum"]),
    ("z-scored fit", 9): r2(drawn),
    ("measured fit", 14): fit["r2"].values,
    ("specparam", 14): make_method("specparam_avg", freqs=freqs).encode(psd)["r2"].values,
    ("PCA", 14): r2(controls["PCA"]),
}
rows = [
    (*name, own.mean(), np.median(own), np.percentile(own, 5)) for name, own in compared.items()
]
table = pd.DataFrame(rows, columns=["fit", "numbers", "mean R²", "median", "5th percentile"])
show_table(table)

# %% [markdown]
# ## What else could the parameters be?
#
# Many brains give nearly the same spectrum. `ctm_npe` does not pick one: a network learns each
# parameter's posterior from simulated spectra, with random measurement terms, estimation noise,
# slow artefacts, narrow lines, and a smooth random error for what the model lacks. The latent is
# the posterior mean. No recording goes into the training, which all your studies share.
#
# Both methods give 90% intervals, which the chapter on identifiability tests. They flag a spectrum
# that fits worse than 199 in 200 simulations do, that has 30% of its variance left beyond the
# noise, or whose muscle, noise or filters are out of range.

# %%
shared = {"bounds": bounds, "fmin": fmin, "fmax": fmax}
training = {"passes": posterior_passes or study.by_profile(quick=25, full=100), "device": device}
stores = {"ctm_map_avg": study.extract("ctm_map_avg", **shared)}
for name in filter(study.wants, ["ctm_map_pc", "ctm_npe_avg", "ctm_npe_pc"]):
    stores[name] = study.extract(name, **shared, **training if "npe" in name else {})

# %% tags=["hide-input"]
summary = {
    name: {
        "mean R²": float(store["r2"].mean()),
        "median R²": float(store["r2"].median()),
        "% on a bound": 100 * on_bound(store["z"].values.reshape(-1, 8), model.bounds),
        "% flagged": 100 * (1 - float(store["explained"].mean())),
    }
    for name, store in stores.items()
}
show_table(pd.DataFrame(summary).T.rename_axis("method"))

# %% [markdown]
# The posterior mean is no best fit, so the curve that it draws may be further from the data. A dot
# below is one recording's median.

# %%
plots.parameters_by_label(study, stores.get("ctm_npe_avg", stores["ctm_map_avg"]), model, task)

# %% [markdown]
# ## Did the recorder cut into the band?
#
# We count a recording if its fitted low-pass has a median corner below 45 Hz and a median order of
# 4 or more. A gentler slope cannot be told from the brain's own. A filter that goes with a label
# can give a score with no brain in it.

# %%
owners = [study.labels[name].rename(f"own_{name}") for name in ("recording", "condition")]
terms = stores["ctm_map_avg"]["measurement"].to_pandas().groupby(owners).median()
filtered = terms[(terms["corner"] < min(45, fmax)) & (terms["order"] >= 4)]

# %% tags=["hide-input"]
if len(filtered):
    warn(
        "**{n} of {total} recordings seem low-passed in the band**, at a median of {hz:.0f} Hz.",
        n=len(filtered),
        total=len(terms),
        hz=filtered["corner"].median(),
    )
    labels = study.labels.groupby(owners).first()
    shown = filtered[["corner", "order"]].set_axis(["corner (Hz)", "filter order"], axis=1)
    shown = shown.join(labels[list(study.tasks)]).droplevel(1).rename_axis("recording")
    show_table(shown, max_rows=8)
else:
    say("No fit shows a steep low-pass inside the band.")
for note in study.epochs.attrs.get("notes", []):
    if "states a low-pass" in note:
        warn("{note}", note=note)

# %% [markdown]
# ## What it shows

# %% tags=["hide-input"]
means = table.set_index("fit")["mean R²"]
say(
    "In decibels, the measured fit has a mean R² of **{measured:.2f}**, where the z-scored fit has "
    "{shapes:.2f}, the mean spectrum {mean:.2f}, and PCA with as many numbers {pca:.2f}. The model "
    "cannot explain {flagged:.1f}% of the averaged spectra.",
    measured=means["measured fit"],
    shapes=means["z-scored fit"],
    mean=means["the mean spectrum"],
    pca=means["PCA"],
    flagged=summary["ctm_map_avg"]["% flagged"],
)

# %% [markdown]
# ## References
#
# The muscle term: {cite:t}`abeysuriya2016`. The model: {cite:t}`robinson2001`.
