"""Studies of spectra: made from arrays, exported and read back, and given new recordings."""

import shutil

import numpy as np
import pandas as pd
import pytest
from helpers import eeg, spectral_study, write_edf

from eegdr_lib import InputError, Study, results
from eegdr_lib.building import cli
from eegdr_lib.core.spectra import CHANNELS
from eegdr_lib.data.sources import changed_sources
from eegdr_lib.study.cohort_finding import holds_spectra
from eegdr_lib.study.settings import Settings

pytestmark = pytest.mark.xdist_group("studies of spectra")
FREQS = np.arange(2, 30.5, 0.5)
SITES = list(CHANNELS[-4:])
LABELS = pd.DataFrame({"Subject": [f"s{n}" for n in range(8)], "group": ["ill", "well"] * 4})
_PEAKS = np.linspace(8, 11, 8)[:, None, None]
_NOISE = np.random.default_rng(0).lognormal(0, 0.15, (8, 4, len(FREQS)))
POWER = (30 / FREQS**1.6 + 2 * np.exp(-((FREQS - _PEAKS) ** 2) / 4)) * _NOISE


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("spectra") / "study"
    study = Study.from_spectra(folder, 10 * np.log10(POWER), FREQS, LABELS, SITES, "db")
    study.extract("ctm_map_avg")
    return study


def _study_of(data, folder):
    Settings(str(data), location=str(folder)).save(folder)
    study = Study(folder)
    study.read_spectra()
    return study


def test_arrays_make_a_study_that_can_be_moved(study, tmp_path):
    np.testing.assert_allclose(study.epochs["psd"], 1e-12 * POWER, rtol=1e-6)
    assert not study.has_signals and study.tasks["group"].classes == ("ill", "well")
    assert list(study.labels["subject"]) == list(LABELS["Subject"])
    moved = Study(shutil.copytree(study.path, tmp_path / "moved"))
    assert moved.settings.data.startswith(str(moved.path)) and holds_spectra(moved.settings)
    moved.read_spectra()  # as its first chapter does
    assert moved.epochs.attrs["fingerprint"] == study.epochs.attrs["fingerprint"]


def test_a_persons_rows_are_epochs(tmp_path):
    labels = {"subject": np.repeat(["a", "b"], 4), "surname": "Smith"}
    study = Study.from_spectra(tmp_path, POWER[:, 0], FREQS, labels)
    assert list(study.recordings["epochs_kept"]) == [4, 4]
    assert list(study.epochs["channel"].values) == ["channel"]
    assert b"Smith" not in (tmp_path / "given_spectra.nc").read_bytes()


@pytest.mark.parametrize(
    ("psd", "labels", "cause"),
    [
        (POWER[:5], LABELS, "8 rows of labels"),
        (POWER, LABELS[["group"]], "needs a column `subject`"),
        (np.log10(POWER) + 3, LABELS, "spectra_unit=db"),
    ],
)
def test_faulty_arrays_leave_no_study(tmp_path, psd, labels, cause):
    with pytest.raises(InputError, match=cause):
        Study.from_spectra(tmp_path, psd, FREQS, labels)
    assert not any(tmp_path.iterdir())


def test_edits_are_noticed_and_a_label_redoes_no_fit(study, tmp_path):
    data = tmp_path / "data"
    study.export_spectra(data / "spectra.csv")
    (data / "labels.csv").write_text(
        "subject,age\n" + "".join(f"s{n},{20 + n}\n" for n in range(8))
    )
    edited = _study_of(data, tmp_path / "study")
    key = edited.epochs.attrs["signals"]
    assert changed_sources(edited.path) == []

    (data / "labels.csv").write_text((data / "labels.csv").read_text().replace(",27", ",70"))
    assert changed_sources(edited.path) == [str(data / "labels.csv")]
    edited.read_spectra()
    assert edited.labels["age"].max() == 70 and edited.epochs.attrs["signals"] == key

    table = pd.read_csv(data / "spectra.csv")
    table.iloc[0, -1] *= 2
    table.to_csv(data / "spectra.csv", index=False)
    assert changed_sources(edited.path) == [str(data / "spectra.csv")]
    edited.read_spectra()
    assert edited.epochs.attrs["signals"] != key
    shutil.rmtree(data)
    assert holds_spectra(edited.settings)


def _awkward_labels(signals, per_epoch):
    per_epoch["condition"] = np.full(len(signals), "eyes closed", object)
    per_epoch["subject"][:2] = "=s,0"
    per_epoch["age"][:2] = np.nan


def test_exported_spectra_give_the_same_fits_and_scores(tmp_path):
    source = spectral_study(tmp_path / "signals", subjects=8, each=2, alter=_awkward_labels)
    methods = ["ctm_map_avg", "pca_avg"]
    copies = []
    for name in ("spectra.csv", "spectra.nc"):
        source.export_spectra(tmp_path / name)
        copy = _study_of(tmp_path / name, tmp_path / name.replace(".", "_"))
        np.testing.assert_array_equal(copy.epochs["psd"], source.epochs["psd"])
        np.testing.assert_array_equal(copy.held_out, source.held_out)
        columns = ["recording", "subject", "condition", "group", "age"]
        pd.testing.assert_frame_equal(
            copy.labels[columns], source.labels[columns], check_exact=True
        )
        assert copy.power_unit == "µV²/Hz" and list(copy.tasks) == list(source.tasks)
        copies.append(copy)
    for method in methods:
        np.testing.assert_array_equal(copies[0].extract(method)["z"], source.extract(method)["z"])
    readouts = results.choose_readouts(source, "linear", None, None, "cpu")
    scores = [results.score_methods(each, methods, readouts) for each in (copies[0], source)]
    pd.testing.assert_frame_equal(*scores, check_exact=True)


@pytest.fixture
def apply(monkeypatch, tmp_path):
    """`eegdr apply`, without its simulations and figures. Gives the status and the table."""
    monkeypatch.setattr(
        "eegdr_lib.building.applied_page.interpretable", lambda study, read_only: "yes"
    )
    monkeypatch.setattr("eegdr_lib.building.applied_page.figure_html", lambda draw, title: title)

    def run(study, *arguments):
        out = tmp_path / "applied"
        status = cli.main(["apply", str(study.path), *map(str, arguments), "--out", str(out)])
        return status, pd.read_csv(out / "parameters.csv") if out.exists() else None

    return run


def test_apply_gives_each_recording_in_a_table_its_stored_fit(study, tmp_path, apply, capsys):
    keys = pd.MultiIndex.from_product([["a", "b", "c"], SITES], names=["subject", "channel"])
    table = pd.DataFrame(10 * np.log10(POWER[:3]).reshape(12, -1), keys, FREQS)
    table.iloc[::-1][1:].to_csv(tmp_path / "new.csv")
    status, applied = apply(study, tmp_path / "new.csv")
    assert status == 2 and "c cannot be used: it has no row for O2" in capsys.readouterr().err
    assert list(applied["recording"]) == ["b", "a"]
    np.testing.assert_allclose(applied["t0"], study.table("ctm_map_avg")["t0"][[1, 0]], rtol=1e-6)
    assert "it has the spectrum of s1" in applied["warnings"][0]
    page = (tmp_path / "applied/b.html").read_text("utf-8")
    assert "<strong>centile" in page and "Through time" not in page and "rejected" not in page


def test_spectra_are_placed_in_a_study_of_signals(tmp_path, apply):
    signals = spectral_study(tmp_path / "signals", subjects=6, each=1)
    stored = signals.extract("ctm_map_avg")["z"].values[0]
    signals.export_spectra(tmp_path / "all.csv")
    np.testing.assert_array_equal(signals.transform(tmp_path / "all.csv", "ctm_map_avg"), stored)
    table = pd.read_csv(tmp_path / "all.csv")
    table.iloc[:, :-40].to_csv(tmp_path / "narrow.csv", index=False)
    with pytest.raises(InputError, match="from 1 to 35 Hz only.*1-45 Hz"):
        signals.transform(tmp_path / "narrow.csv", "ctm_map_avg")
    table[::4].to_csv(tmp_path / "one.csv", index=False)
    with pytest.raises(InputError, match="lacks the study's channels P8, O1, O2"):
        signals.transform(tmp_path / "one.csv", "ctm_map_avg")


def test_a_signal_is_placed_in_a_study_of_spectra_if_it_can_be_cleaned(study, tmp_path, apply):
    path = write_edf(tmp_path / "new.edf", eeg(30))
    status, applied = apply(study, path, "-p", "epoch_seconds", "6")
    assert status == 0 and applied["epochs"][0] in (4, 5) and applied["r2"][0] > 0.8
    assert "the cohort came as spectra" in applied["warnings"][0]
    assert "Each clean 6 s epoch" in (tmp_path / "applied/new.html").read_text("utf-8")

    single = Study.from_spectra(tmp_path / "single", POWER[:, 0], FREQS, LABELS, ["Cz"])
    single.extract("pca_avg")
    with pytest.raises(InputError, match="needs 4 or more channels"):
        single.transform(path, "pca_avg")
