"""The VQ-GAN chapter's tables and sentences, and the rows of its file vqgan.csv."""

from collections.abc import Iterator

import pandas as pd

from eegdr_lib.companions.vqgan.decoders import available_decoders
from eegdr_lib.page.contest import show_measures
from eegdr_lib.page.display import say, show_table, warn, with_interval
from eegdr_lib.page.wording import in_words
from eegdr_lib.plots.companion_names import companion_title


def _headlines(scores: pd.DataFrame) -> Iterator[tuple[str, str, pd.DataFrame]]:
    """Each task with its metric, balanced accuracy or the mean absolute error, and those rows."""
    headline = scores[scores["metric"].isin(["balanced_accuracy", "mae"])]
    for (task, metric), rows in headline.groupby(["task", "metric"], sort=False):
        yield task, metric, rows


def show_shifts(shifts: pd.DataFrame) -> None:
    """Show how far each kind of variation moves the spectrum.

    Parameters
    ----------
    shifts : DataFrame
        `replaced`, `similarity`, and the `value` in dB.
    """
    table = shifts.pivot_table("value", "replaced", "similarity", sort=False)
    say("The typical change of the spectrum (its root mean square), in dB:")
    show_table(table.rename(columns="similarity ≥ {}%".format).rename_axis("codes replaced"))


def show_decoders(scores: pd.DataFrame) -> None:
    """Show, for each task, the decoders' scores by what they were trained on.

    Parameters
    ----------
    scores : DataFrame
        From `augmentation`.
    """
    if scores.empty:
        say("This study has no task that a decoder could be trained and scored on.")
    elif "shallow" not in available_decoders():
        warn("braindecode is not installed (the extra `decoders`), so its two were not trained.")
    for task, metric, rows in _headlines(scores):
        say("The {metric} for **{task}**:", task=task, metric=companion_title(metric))
        texts = rows.assign(text=with_interval(rows))
        table = texts.pivot_table("text", "setting", "model", aggfunc="first", sort=False)
        show_measures(table.rename_axis("trained on"))


def say_augmentation(scores: pd.DataFrame) -> None:
    """Say, for each task, how the decoders score with and without synthetic epochs.

    Parameters
    ----------
    scores : DataFrame
        From `augmentation`.
    """
    for task, metric, rows in _headlines(scores):
        means = rows.groupby("setting")["value"].mean()
        on_real = rows[rows["setting"] == "real"]
        if metric == "mae":
            beats_chance = on_real["ci_high"] < on_real["chance"]
        else:
            beats_chance = on_real["ci_low"] > on_real["chance"]
        weak = [f"the {companion_title(name)}" for name in on_real["model"][~beats_chance]]
        text = (
            "For **{task}**, the {metric} averages {real:.2f} after training on real epochs, "
            "{synthetic:.2f} with three variations of each added, and {noisy:.2f} with three noisy "
            "copies. Chance is {chance:.2f}"
        )
        if not beats_chance.any():
            text += ", and no decoder that is trained on real epochs is clearly better"
        elif weak:
            text += ", which {weak} cannot be told from when trained on real epochs"
        say(
            text + ".",
            task=task,
            metric=companion_title(metric),
            real=means["real"],
            synthetic=means["real + 3 synthetic"],
            noisy=means["real + 3 noisy"],
            chance=on_real["chance"].mean(),
            weak=in_words(weak, "and") if weak else "",
        )


def vqgan_rows(
    contest: pd.DataFrame,
    compared: pd.DataFrame,
    nearest: pd.DataFrame,
    shifts: pd.DataFrame,
    scores: pd.DataFrame,
) -> pd.DataFrame:
    """The rows of vqgan.csv.

    Parameters
    ----------
    contest, compared, nearest, scores : DataFrame
        From `against_controls`, `paired_generators`, `nearness` and `augmentation`.
    shifts : DataFrame
        As for `show_shifts`.

    Returns
    -------
    DataFrame
    """
    controls = compared.drop(columns="VQ-GAN").rename(columns=lambda name: name.replace(" ", "_"))
    training_mean = compared["training mean"].dropna().add_suffix("_of_mean")
    codebook_use = compared.loc[["codebook_use"], "VQ-GAN"]
    copying = pd.DataFrame(
        {"value": nearest["made from training"], "control": nearest["real held-out"]}
    )
    tables = [
        contest.join(controls, on="metric"),
        pd.concat([training_mean, codebook_use]).rename("value").reset_index(),
        copying.reset_index().assign(control_name="real held-out"),
        shifts.assign(metric="spectral_shift_db"),
        scores.assign(control=scores["chance"], control_name="chance"),
    ]
    return pd.concat(tables)
