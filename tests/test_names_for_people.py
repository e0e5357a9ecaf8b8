"""Pages use names for people, keep the code names to hand, and never rename what is the user's."""

import html
import re

import pandas as pd
from helpers import ROOT

from eegdr_lib import plots
from eegdr_lib.data.label_columns import LABEL_COLUMNS
from eegdr_lib.evaluation.confounds import NUISANCES
from eegdr_lib.methods.registry import CONTROLS, METHODS
from eegdr_lib.page.table_markup import table_html
from eegdr_lib.plots import names


def cells(table, **options):
    """The text of each row, with the headings first."""
    rows = re.findall("<tr>(.*?)</tr>", table_html(table, **options))
    found = [re.findall(r"<t[hd][^>]*>(.*?)</t[hd]>", row) for row in rows]
    return [[html.unescape(re.sub("<[^>]+>", "", cell)) for cell in row] for row in found]


def test_a_tidy_table_gets_titles_and_is_not_changed():
    row = {
        "task": "dementia",
        "contrast": "yes - no",
        "method": "ctm_npe_avg",
        "baseline": "pca_pc",
        "quantity": "t0",
        "metric": "roc_auc",
        "ci_low": 0.12345,
    }
    table = pd.DataFrame([row])
    headings, values = cells(table)
    assert headings[-1] == "95% interval, low end"
    assert values == [
        "dementia",
        "dementia against no dementia",
        "corticothalamic, posterior ctm_npe_avg",
        "PCA, per channel",
        "delay t0",
        "AUC",
        "0.123",
    ]
    assert table.iloc[0].to_dict() == row
    pivoted = table.pivot(index="task", columns="method", values="ci_low")
    assert cells(pivoted)[0] == ["task", "corticothalamic, posterior"]


def test_what_is_the_users_or_another_models_keeps_its_name():
    table = pd.DataFrame({"method": ["pca_avg"], "p_value": ["<b>"], "alpha": ["X"]})
    as_it_is = [list(table), list(table.iloc[0])]
    assert cells(table, labels=["method", "p_value"]) == as_it_is
    assert "<b>" not in table_html(table)
    table.attrs[LABEL_COLUMNS] = {name: name for name in table}  # as `study.table` notes them
    assert cells(table) == as_it_is
    for quantities in (["theta", "alpha", "beta", "gamma"], ["X", "my_gain"]):
        assert cells(pd.DataFrame({"quantity": quantities}))[1:] == [[name] for name in quantities]
    assert plots.contrast_title("sex", "1 - 0") == "sex 1 against sex 0"
    assert plots.contrast_title("drug", "alpha - t0") == "alpha against t0"


def test_every_built_in_name_has_a_title_of_its_own():
    titles = [plots.method_title(name) for name in (*METHODS, *CONTROLS)]
    titles += map(plots.nuisance_title, NUISANCES)
    assert len(set(titles)) == len(titles) and not any("_" in title for title in titles)


def test_the_manual_lists_the_names_that_pages_use():
    text = (ROOT / "book/reference/glossary.md").read_text("utf-8")
    listed = {code: title for title, code in re.findall(r"(?m)^\| ([^|]+) \| `(\w+)` \|", text)}
    nuisances = {name: plots.nuisance_title(name) for name in NUISANCES}
    assert listed == names._METHODS | names._QUANTITIES | nuisances
