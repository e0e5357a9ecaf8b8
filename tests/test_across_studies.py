"""The chapters `replication`, `transfer` and `pooled`, on simulated sites."""

import html
from dataclasses import replace

import matplotlib.pyplot as plt
import nbformat
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from pooled_error_rates import BAND, DELAY_SD, FILTERS, simulated_spectra
from sites import simulated_comparison
from things_to_try import as_options, suggestions
from without_kernel import run_here

from eegdr_lib import Study, page, plots, results
from eegdr_lib.page.across_studies import headlines, refusal_statements
from eegdr_lib.results import shared_tasks
from eegdr_lib.results.site_latents import site_latents
from eegdr_lib.results.transfer import route_predictions
from eegdr_lib.study.settings import Settings

pytestmark = pytest.mark.xdist_group("across studies")
CHAPTERS = ["replication", "transfer", "pooled"]
METHODS = ["ctm_map_avg", "pca_avg"]
QUICK = {"simulated_epochs": 30}


def two_groups(rng, site, patients, controls, **change):
    psd = np.r_[
        simulated_spectra(rng, patients, site, **change), simulated_spectra(rng, controls, site)
    ]
    group = ["patient"] * patients + ["control"] * controls
    return psd, pd.DataFrame({"subject": [f"s{n}" for n in range(len(psd))], "group": group})


def comparison(folder, sites, methods=METHODS):
    psd_by_site = {name: psd for name, (psd, _) in sites.items()}
    labels_by_site = {name: labels for name, (_, labels) in sites.items()}
    return simulated_comparison(folder / "both", psd_by_site, BAND, labels_by_site, methods)


@pytest.fixture(scope="module")
def delayed(tmp_path_factory):
    """Patients have a longer delay, and only `north` has ages. Two of its people are in `south`."""
    rng = np.random.default_rng(0)
    sites = {
        "north": two_groups(rng, 0, 14, 14, delay=2.5 * DELAY_SD),
        "south": two_groups(rng, 1, 20, 10, delay=2.5 * DELAY_SD),
    }
    sites["north"][1]["age"] = rng.uniform(50, 80, 28).round()
    sites["south"][0][:2] = sites["north"][0][:2]
    return comparison(tmp_path_factory.mktemp("delayed"), sites)


def test_a_planted_delay_replicates_across_amplifiers(delayed):
    table = results.replication_table(delayed, **QUICK)
    fixed = "task contrast quantity study effect standardised ci_low ci_high p_value p_corrected"
    assert list(table)[:13] == [*fixed.split(), "people", "heterogeneity", "verdict"]
    assert not table.duplicated(["task", "contrast", "quantity", "study"]).any()
    assert {"peak_hz", "slope", "theta_alpha"} < set(table["quantity"])
    delay = table[table["quantity"] == "t0"].set_index("study")
    assert delay.at["pooled", "verdict"] == "replicates"
    assert 0 < delay.at["pooled", "ci_low"] < 2.5 * DELAY_SD < delay.at["pooled", "ci_high"]
    assert list(delay["people"]) == [28, 28, 56]  # the copies count once
    assert list(delay["covariates"][:2]) == ["age", ""]
    north = smf.ols("t0 ~ group + age", delayed.table("ctm_map_avg")[:28]).fit()
    assert delay.at["north", "effect"] == pytest.approx(north.params["group[T.patient]"])


def test_a_planted_filter_is_no_brain_finding(tmp_path):
    rng = np.random.default_rng(1)
    change = {"extra_filter": FILTERS["low-pass"]}
    sites = {"a": two_groups(rng, 0, 15, 15, **change), "b": two_groups(rng, 1, 15, 15, **change)}
    table = results.replication_table(comparison(tmp_path, sites), **QUICK)
    replicated = table[table["verdict"] == "replicates"]
    assert set(replicated["kind"]) == {"measurement"} and "corner" in set(replicated["quantity"])


def test_nothing_of_the_target_reaches_training(delayed):
    labels, sites = delayed.labels, results.sites_of(delayed)
    numbers, south = shared_tasks.site_numbers(sites), sites["south"].rows
    pca = site_latents(delayed, ["pca_avg"], 8)["pca_avg"]

    def predictions(labels, latents):
        routes = shared_tasks.routes_of(labels, sites, "group")
        to_south = [route for route in routes if route.target == "south"]
        encode = latents.encoder()
        return np.array([route_predictions(labels, numbers, route, encode) for route in to_south])

    def with_labels_reversed(rows):
        changed = labels.copy()
        changed.loc[rows, "group"] = labels["group"].to_numpy()[rows[::-1]]
        return changed

    before = predictions(labels, pca)
    assert np.array_equal(before, predictions(with_labels_reversed(south), pca))
    assert not np.allclose(before, predictions(with_labels_reversed(sites["north"].rows), pca))
    tilted = pca.values.copy()
    tilted[south[:-1]] *= BAND  # all of the target but its last person
    after = predictions(labels, replace(pca, values=tilted))
    np.testing.assert_allclose(before[:, south[-1]], after[:, south[-1]])


def test_the_chapters_run_with_all_that_they_suggest(delayed, tmp_path):
    options = [word for chapter in CHAPTERS for word in as_options(chapter)]
    options += ["-p", "simulated_epochs", 200, "--methods", ",".join(METHODS)]
    run_here("compare", *delayed.settings.compared, "--out", tmp_path / "book", *options)
    study = Study(tmp_path / "book")
    replication, transfer, pooled = (
        pd.read_csv(study.path / f"results/{name}.csv") for name in CHAPTERS
    )
    assert set(replication["method"]) == {suggestions("replication")["method"]}
    assert replication["covariates"].isna().all()
    assert set(pooled["baseline"]) == {"bandpower_avg"}
    assert set(pooled["metric"].dropna()) == {"roc_auc", "r2"}

    fixed = "task method source target metric value ci_low ci_high people"
    assert list(transfer)[:9] == fixed.split()
    keys = ["method", "source", "target", "metric"]
    score = transfer.set_index(keys)
    assert score.index.is_unique
    assert score.at[("ctm_map_avg", "north", "south", "roc_auc"), "ci_low"] > 0.5
    assert score.at[("constant", "north", "south", "balanced_accuracy"), "value"] == 0.5
    people = transfer.groupby(["source", "target"])["people"].first()
    assert (people["north", "south"], people["south", "south"]) == (28, 30)  # copies are not tested
    suggested = results.transfer_table(study, **suggestions("transfer"))
    np.testing.assert_allclose(suggested["ci_low"], transfer["ci_low"], 1e-6)
    other = results.transfer_table(study, latent_size=8, draws=1).set_index(keys)["ci_low"]
    for row in [("pca_avg", "north", "south"), ("ctm_map_avg", "north", "north")]:
        assert not np.allclose(other.sort_index()[row], score["ci_low"].sort_index()[row])

    fixed = "setting method baseline study task difference ci_low ci_high people verdict"
    assert list(pooled)[:10] == fixed.split()
    assert list(pooled.query("study == 'pooled' and method == 'pca_avg'")["people"]) == [56, 54]
    site_scores = pd.read_csv(study.path / "results/site_scores.csv").set_index(
        ["method", "metric"]
    )
    assert (
        site_scores.at[("pca_avg", "roc_auc"), "ci_low"] > 0.5 and site_scores["people"].max() == 24
    )

    text = html.unescape(" ".join(headlines(study)))
    assert (
        "The delay between cortex and thalamus is" in text
        and "ms longer" in text
        and "tested on south" in text
    )
    for chapter in CHAPTERS:  # each works one case through by hand
        shown = str(nbformat.read(study.path / f"notebooks/{chapter}.ipynb", 4).cells)
        assert "the library gets the same" in shown


def test_shared_classes_numbers_and_conditions(tmp_path):
    """Each person is recorded twice. Site `c` lacks one class, and its people are far younger."""
    rng, sites = np.random.default_rng(2), {}
    for name, classes, youngest in [("a", "xyz", 60), ("b", "xyz", 60), ("c", "xy", 10)]:
        people = pd.DataFrame({"subject": range(12), "age": youngest + rng.permutation(12)})
        people["group"] = np.resize(list(classes), 12)
        labels = pd.concat([people.assign(condition=state) for state in ("rest", "task")])
        psd = np.r_[simulated_spectra(rng, 12, 0), simulated_spectra(rng, 12, 0, delay=0.03)]
        sites[name] = psd, labels
    study = comparison(tmp_path, sites, ["bandpower_avg"])

    delay = results.replication_table(study, **QUICK).query("quantity == 't0'")
    studies = delay.groupby("contrast")["study"].agg(" ".join)
    assert (studies["y - x"], studies["z - x"]) == ("a b c pooled", "a b pooled")
    paired = delay[delay["task"] == "condition"]
    assert (
        list(paired["model"][:3]) == ["paired"] * 3 and paired["verdict"].iloc[-1] == "replicates"
    )

    transfer = results.transfer_table(study, draws=1).query("method != 'constant'")
    first = transfer.groupby(["task", "source", "target"]).first()
    assert first.at[("group", "c", "a"), "classes"] == "x, y"
    assert list(first.loc[("group", "others", "a"), ["classes", "people"]]) == ["x, y, z", 12]
    assert first.at[("condition", "others", "c"), "level"] == "recording"
    assert set(transfer.query("task == 'age'")["metric"]) == {"mae", "r2"}
    assert "others" not in set(transfer.query("task == 'age'")["source"])
    (refusal,) = refusal_statements(study)
    assert "Refused for age" in refusal and "coincide" in refusal
    results.publish(study, "transfer", transfer.query("task == 'age'"))
    assert headlines(study) == [refusal]  # and no score


def test_without_a_shared_task_only_pooling_is_left(tmp_path):
    rng = np.random.default_rng(3)
    psd, labels = two_groups(rng, 0, 12, 12)  # one site has the patients, and one the controls
    labels["site"] = np.repeat(["a", "b"], 12)
    labels["sleepy"] = ["yes", "no"] * 6 + [""] * 12
    labels["smokes"] = [""] * 12 + ["yes", "no"] * 6
    source = Study.from_spectra(tmp_path / "one", psd, BAND, labels, None, "linear,uV^2/Hz")
    Settings(compared=[str(source.path)], by="site", methods=["bandpower_avg"]).save(
        tmp_path / "by"
    )
    study = Study(tmp_path / "by")
    results.make_common_ground(study)
    replication, transfer = results.replication_table(study), results.transfer_table(study)
    assert replication.empty and transfer.empty and results.transfer_example(study) is None
    pooled = results.pooled_table(study, draws=1)
    assert list(pooled["task"]) == ["sleepy", "smokes", "all tasks"]
    for name, table in zip(CHAPTERS, [replication, transfer, pooled]):
        results.publish(study, name, table)
    text = html.unescape(" ".join(headlines(study)))
    assert "No two studies share a task" in text and "Within studies" in text
    assert "Refused for group" in text
    page.show_replication(replication), page.show_transfer(transfer)
    assert plots.pooled_forest(pooled).axes and not plots.transfer_scores(transfer).axes
    plt.close("all")
