"""The sentences of the README and of book/findings.md say what their tables hold."""

import re

import findings
import pandas as pd
from helpers import ROOT


def effects(method, delay_verdict):
    rows = [
        ("t0", "brain", "dementia", 0.019, 0.009, 0.030, ""),
        ("t0", "brain", "florida", 0.010, -0.002, 0.023, ""),
        ("t0", "brain", "pooled", 0.015, 0.003, 0.028, delay_verdict),
        ("X", "brain", "dementia", 0.2, 0.1, 0.3, ""),
        ("X", "brain", "florida", 0.5, 0.4, 0.6, ""),
        ("X", "brain", "pooled", 0.3, 0.1, 0.5, "replicates"),
        ("slope", "spectrum", "pooled", 0.4, 0.2, 0.6, "conflicts"),
    ]
    columns = ["quantity", "kind", "study", "effect", "ci_low", "ci_high", "verdict"]
    return pd.DataFrame(rows, columns=columns).assign(method=method, people=150)


def test_only_what_replicates_is_led_with_and_each_estimator_is_named():
    headline, delay, plain = findings.replication_sentences(
        effects("ctm_map_avg", "too few people"), effects("ctm_npe_avg", "replicates")
    )
    assert "have a higher cortical loop**" in headline and "delay" not in headline
    assert "+0.50 (+0.40 to +0.60) in Florida" in headline and "`ctm_map_avg`" in headline
    assert "+19 (+9 to +30) ms in Thessaloniki" in delay
    assert re.search(r"\*too few people\*.*`ctm_npe_avg`.*\*replicates\*", delay)
    assert plain.endswith(": none.")


def test_every_computed_part_and_figure_is_there():
    for name in findings.PAGES:
        text = (ROOT / name).read_text()
        parts = re.findall(r"(?s)<!-- ([\w ]+) -->(.*?)<!-- /\1 -->", text)
        assert parts and all(re.search(r"\d", part) for _, part in parts)
        for image in re.findall(r"!\[[^\]]+\]\(([^)]+)\)", text):
            assert ((ROOT / name).parent / image).stat().st_size > 5000
