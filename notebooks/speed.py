# %% [markdown]
# # Speed
#
# {cite:t}`heiler2025` reports 6.3 s for one corticothalamic fit. The corpus TUH Abnormal has 1.12
# million spectra, which at that rate is 80 days. How much faster is this library, and does it fit
# as well? This page measures both on your machine. Run it while nothing else is running.

# %% tags=["parameters"]
study = "study"  # the study folder
baseline_spectra = None  # how many the slow baselines fit; None: 20 if quick, 150 if full
raced_spectra = 2000  # the most that eegdr fits at once

# %% tags=["hide-input"]
import math
from functools import partial

from eegdr_lib import InputError, evaluation, fit_measured, fit_spectra, make_method, plots
from eegdr_lib.page import begin, say, show_race

study = begin(study)

# %% [markdown]
# ## Where the speed comes from
#
# - **A cheaper loss.** Of the corticothalamic model's 441 standing waves, the 25 longest are
#   enough, and they have only six wavelengths. The loss is compiled to machine code in single
#   precision, and tests stability as it goes. Each result is then confirmed in double precision.
# - **A better start.** The search begins at a near one of 30,000 spectra that are computed once.
# - **No Python for each fit.** Both searches are compiled whole. Least squares has the model's
#   exact derivatives, and slides along the edge of stability, where most best fits lie.
#
# ## The race
#
# Each *baseline* does the same job with standard tools.
#
# - **pycma** is the fit as one would first write it: from the middle of each parameter's range,
#   with a tolerance of 0.0001 and at most 600 steps, on a loss in NumPy that refuses unstable sets.
# - **pycma on our loss** shows what the compiled search and the better start add.
# - **SciPy's** `least_squares` is harder to beat, as it gets both our loss and our start.
# - **specparam** {cite:p}`donoghue2020` fits another model, so only the speeds compare. That holds
#   for our measured fit too, which has six more numbers and an $R^2$ in decibels.
#
# The model is the corticothalamic one, unless another is named. Each side has one core, and a first
# call that is not timed.


# %%
freqs = study.freqs


def our_fit(model, optimiser):
    """A function from spectra to their R², as the race needs."""
    return lambda psd: fit_spectra(model, psd, freqs, optimiser, device="cpu")["r2"].values


def our_hopf(psd):
    return make_method("hopf_avg", freqs=freqs, device="cpu").encode(psd)["r2"].values


def our_measured(psd):
    return fit_measured("ctm", psd, freqs, device="cpu")["r2"].values


baseline_fit = partial(evaluation.baseline_fit, freqs=freqs)
cma = our_fit("ctm", "cma")
lm = our_fit("ctm", "lm")
pycma = baseline_fit("ctm")
specparam = baseline_fit("specparam")
cases = {  # name: (ours, the baseline)
    "ctm_cma": (cma, pycma),
    "ctm_cma_vs_compiled": (cma, baseline_fit("ctm", compiled_loss=True)),
    "ctm_lm": (lm, pycma),
    "ctm_lm_vs_scipy": (lm, baseline_fit("scipy")),
    "ctm_map": (our_measured, pycma),
    "ctm_map_vs_specparam": (our_measured, specparam),
    "jr_cma": (our_fit("jansen_rit", "cma"), baseline_fit("jansen_rit")),
    "hopf": (our_hopf, baseline_fit("hopf")),
    "specparam": (lm, specparam),
}

# %%
if raced_spectra < 1:
    raise InputError(f"raced_spectra must be 1 or more, got {raced_spectra}.")
stride = math.ceil(study.epochs.sizes["epoch"] / raced_spectra)
psd = study.epochs["psd"][::stride].values.mean(axis=1, dtype=float)
n_baseline = baseline_spectra or study.by_profile(quick=20, full=150)
table = evaluation.race(cases, psd, n_baseline)
study.save_table("speed", table)
plots.race_rates(table)

# %% [markdown]
# Speed would be worth nothing if it came from stopping early. So the table has each side's mean
# $R^2$ too, over the same spectra. A baseline's fit that ends unstable counts with its penalty, so
# a single one can pull a mean far below 0.

# %% tags=["hide-input"]
say("eegdr fitted {n:,} spectra, and each baseline {k:,}.", n=len(psd), k=min(n_baseline, len(psd)))
show_race(table)

# %% [markdown]
# ## What it shows

# %%
by_case = table.set_index("case")
not_comparable = ["specparam", "ctm_map", "ctm_map_vs_specparam"]  # another model or loss
baseline_lead = (by_case["baseline_r2"] - by_case["ours_r2"]).drop(not_comparable)

# %% tags=["hide-input"]
say(
    "Here, our CMA-ES is **{cma:,.0f} times** as fast as pycma, and least squares **{lm:,.0f} "
    "times**. At that rate, 1.12 million such spectra would take one core {minutes:.1f} minutes. "
    "No baseline that fits the same model to the same loss has a mean R² more than {gap:.3f} above "
    "ours.",
    cma=by_case.loc["ctm_cma", "ratio"],
    lm=by_case.loc["ctm_lm", "ratio"],
    minutes=1.12e6 / by_case.loc["ctm_lm", "ours_per_s"] / 60,
    gap=max(0, baseline_lead.max()),
)

# %% [markdown]
# ## Things to try
#
# - Set `raced_spectra = 5`. How much of the lead is left when there is little to fit at once?
# - Set `baseline_spectra = 1`. How much do the ratios depend on which spectra the baselines get?

# %% [markdown]
# ## References
#
# CMA-ES and pycma: {cite:t}`hansen2016`. {doc}`/book/reference/measurements` has the time and
# memory of a whole corpus.
