"""Who is in a comparison and what they gave up for their common ground, as HTML."""

import re

import pandas as pd
from IPython.display import HTML, display

from eegdr_lib.data.tasks import Task
from eegdr_lib.methods.registry import METHODS
from eegdr_lib.page.wording import sentence
from eegdr_lib.plots.names import class_title, method_title
from eegdr_lib.study import Study
from eegdr_lib.study.sites import site_records, sites_of
from eegdr_lib.study.traits import TRAITS, lacks


def _task_text(task: Task, labels: pd.DataFrame) -> str:
    """Such as "group (36 alzheimer, 29 control)"."""
    if not task.classes:
        return f"{task.name} ({labels[task.name].min():.3g} to {labels[task.name].max():.3g})"
    people = labels.groupby(task.name)["subject"].nunique()
    counts = [f"{people[name]} {class_title(task.name, name)}" for name in task.classes]
    return f"{task.name} ({', '.join(counts)})"


def sites_html(study: Study) -> str:
    """A list with an item for each study or site."""
    all_labels = study.labels
    items = []
    for site, record in zip(sites_of(study).values(), site_records(study)):
        labels = all_labels.iloc[site.rows]
        kind = "signals" if record["has_signals"] else "spectra"
        item = sentence(
            "**{name}:** {kind} of {people} people. Tasks: {tasks}.",
            name=site.name,
            kind=f"simulated {kind}" if record["simulated"] else kind,
            people=labels["subject"].nunique(),
            tasks="; ".join(_task_text(task, labels) for task in site.tasks.values()) or "none",
        )
        items.append(f"<li>{item}</li>")
    return f"<ul>{''.join(items)}</ul>"


def given_up_html(study: Study) -> str:
    """A list with an item for each topic, such as the band."""
    topics = list(study.epochs.attrs["given_up"])
    left_out = [name for name in study.settings.methods if lacks(study, METHODS[name].needs)]
    if left_out:
        reason = TRAITS[METHODS[left_out[0]].needs].absence
        topics.append(
            ["Methods", f"Left out, as {reason}: {'; '.join(map(method_title, left_out))}."]
        )
    template = "\n".join(f"- **{topic}.** {{{topic}}}" for topic, _ in topics)
    escaped = sentence(template, **dict(topics))
    return re.sub(r"`([^`<>]+)`", r"<code>\1</code>", escaped)


def show_common_ground(study: Study) -> None:
    """Show who is in a comparison, and what they gave up for their common ground.

    Parameters
    ----------
    study : Study
        One that `eegdr compare` made.
    """
    content = sites_html(study) + sentence("This was given up:") + given_up_html(study)
    display(HTML(f'<div class="eegdr tex2jax_ignore mathjax_ignore">{content}</div>'))
