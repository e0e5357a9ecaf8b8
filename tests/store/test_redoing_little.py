"""A corrected label, a new task or a new method redoes its own results, and no others."""

import shutil

import pandas as pd
import pytest
from helpers import modification_times, spectral_study
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

from eegdr_lib import results
from eegdr_lib.evaluation import linear
from eegdr_lib.store.datasets import load_table
from eegdr_lib.study import readouts
from eegdr_lib.study.readouts import Readout
from eegdr_lib.study.stored_tables import depends_on

METHODS = ["pca_avg", "bandpower_avg"]


def tables(study, methods=METHODS):
    for name in methods:
        study.extract(name)
    return [
        results.score_methods(study, methods, [Readout(), Readout("mlp", 1, 5)]),
        results.quality_table(study, methods),
        results.robustness_table(study, {"noise": [4]}, 20),
    ]


def written_by(work, study):
    """The tables that the work adds to the cache, and the other files that it writes."""
    patterns = "cache/*/*.npz", "latents/*/.zattrs"
    before = modification_times(study.path, *patterns)
    work()
    new = dict(modification_times(study.path, *patterns).items() - before.items())
    new_tables = [load_table(file) for file in new if file.parent.name == "tables"]
    return pd.concat(new_tables), [file for file in new if file.parent.name != "tables"]


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    study = spectral_study(tmp_path_factory.mktemp("finished") / "study", subjects=12, each=3)
    tables(study)
    return study.path


def correct_an_age(signal, per_epoch):
    per_epoch["age"][:3] += 10


def test_a_corrected_label_redoes_its_task_and_gives_what_a_new_study_does(finished, tmp_path):
    folders = shutil.copytree(finished, tmp_path / "study"), tmp_path / "anew"
    study, anew = (spectral_study(folder, 12, 3, alter=correct_an_age) for folder in folders)
    new_tables, others = written_by(lambda: tables(study), study)
    # The control that knows people's ages has another input for every task.
    assert set(new_tables["task"]) == {"age", "group"} and not others
    assert new_tables.query("task == 'group'")["level"].notna().sum() == 2 * 3 * 3
    assert new_tables.query("task == 'group'")["method"].isna().all()
    for kept, right in zip(tables(study), tables(anew)):
        pd.testing.assert_frame_equal(kept, right, check_exact=True)


def test_a_corrected_class_that_moves_the_folds_leaves_nothing_stale(finished, tmp_path):
    def correct_a_group(signal, per_epoch):
        per_epoch["group"][:3] = "ill"

    folders = shutil.copytree(finished, tmp_path / "study"), tmp_path / "anew"
    study, anew = (spectral_study(folder, 12, 3, alter=correct_a_group) for folder in folders)
    for kept, right in zip(tables(study), tables(anew)):
        pd.testing.assert_frame_equal(kept, right, check_exact=True)


def test_a_new_method_redoes_no_other(finished, tmp_path):
    study = spectral_study(shutil.copytree(finished, tmp_path / "study"), 12, 3)
    new_tables, _ = written_by(lambda: tables(study, [*METHODS, "hopf_avg"]), study)
    assert set(new_tables["method"].dropna()) == {"hopf_avg"}
    assert new_tables["level"].notna().sum() == 2 * 3 * (3 + 2)  # read-outs, levels and metrics


def test_a_new_task_is_scored_alone_and_as_it_would_be_with_the_others(study, monkeypatch):
    from eegdr_lib.study.readouts import scored

    study.extract("pca_avg")
    together = scored(study, ["pca_avg"], Readout()).drop(columns="influence")
    shutil.rmtree(study.path / "cache/tables")
    scored(study, ["pca_avg"], Readout(), [study.tasks["group"]])
    classes_seen, predict = set(), linear.Linear.predict

    def noting(self, labellings, new, n_classes):
        classes_seen.add(n_classes)
        return predict(self, labellings, new, n_classes)

    monkeypatch.setattr(linear.Linear, "predict", noting)
    in_turn = scored(study, ["pca_avg"], Readout()).drop(columns="influence")
    assert classes_seen == {0}
    pd.testing.assert_frame_equal(in_turn, together, check_exact=True)


def test_a_remembered_call_runs_once_for_the_same_arguments_and_code(study, capsys):
    def table(count):
        print("called")
        return pd.DataFrame({"name": ["a"] * count, "value": range(count)})

    remembered = results.remembered(study, table)
    for count in (2, 2, 3):
        assert remembered(count).to_dict("list") == {
            "name": ["a"] * count,
            "value": [*range(count)],
        }
    assert capsys.readouterr().out.count("called") == 2
    assert len(results.remembered(study, lambda count: table(2 * count))(2)) == 4


def test_a_users_read_out_that_was_keyed_by_all_labels_is_kept(study, monkeypatch):
    """As earlier releases keyed it. The study has no copy of the estimator to run again."""
    data_keys = readouts._data_keys

    def released_keys(study, methods, tasks):
        return {
            (method, task): depends_on(study, [method] if method == "pca_avg" else [])
            for method, task in data_keys(study, methods, tasks)
        }

    def users_scores():
        readout = Readout("lda", estimator_keys=study.settings.readouts["lda"])
        return readouts.scored(study, ["pca_avg"], readout)["value"]

    study.extract("pca_avg")
    with monkeypatch.context() as earlier_release:
        earlier_release.setattr(readouts, "_data_keys", released_keys)
        study.add_readout("lda", LinearDiscriminantAnalysis())
        stored = users_scores()
    assert len(stored) and users_scores().equals(stored)
