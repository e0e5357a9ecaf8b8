"""What BIDS says beside participants.tsv: channel types, sessions, phenotypes and derivatives."""

import json
import re
import shlex
import shutil

import mne
import numpy as np
import pytest
from helpers import ROOT, eeg, examples, write_edf

from eegdr_lib.building import cli
from eegdr_lib.core.spectra import CHANNELS
from eegdr_lib.data.channels import match_channels
from eegdr_lib.data.readers import open_recording
from eegdr_lib.data.survey import find_cohort


def write_tsv(path, *rows):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("".join("\t".join(map(str, row)) + "\n" for row in rows))


def copy(source, target):
    target.parent.mkdir(parents=True, exist_ok=True)
    shutil.copy(source, target)


def test_channel_types_overrule_names(tmp_path):
    names = [*CHANNELS, "EXG1", "EXG2", "EOG", "ROC", "Status"]
    signals = np.resize(eeg()[:, :2500], (len(names), 2500))
    path = write_edf(tmp_path / "sub-1/eeg/sub-1_task-a_eeg.edf", signals, names)

    def header_with(types):
        write_tsv(path.with_name("sub-1_task-a_channels.tsv"), ("name", "type"), *types.items())
        return open_recording(path).header

    as_named = dict.fromkeys(CHANNELS, "EEG") | {"EOG": "MISC", "ROC": "EOG", "Status": "TRIG"}
    for harmless in (as_named, dict.fromkeys(names, "MISC"), dict.fromkeys(names, "EEG")):
        header = header_with(harmless)
        assert header.names == tuple(names) and not header.corrections

    header = header_with(as_named | {"EXG1": "VEOG", "EXG2": "ecg", "Fp1": "EOG", "C3": "MISC"})
    match = match_channels(header, CHANNELS, interpolate=True)
    assert set(CHANNELS) - match.eeg.keys() == {"Fp1", "C3"}
    assert (match.eye, match.heart) == ([0, 19, 21, 22], [20]) and header.corrections
    assert "channels.tsv gives another type: Fp1 (EOG), C3 (MISC)" in find_cohort(tmp_path).notes[0]


def test_sessions_and_phenotypes_label_their_recordings(tmp_path):
    source = write_edf(tmp_path / "source.edf", eeg()[:, :2500])
    root = tmp_path / "data"
    people = ["sub-1", "sub-2", "sub-3"]
    write_tsv(root / "participants.tsv", ("participant_id", "age"), *zip(people, (50, 60, 70)))
    for person, first, second in zip(people, (1, 0, 1), (0, 1, 0)):
        for session in ("ses-01", "ses-02"):
            copy(source, root / person / session / f"eeg/{person}_{session}_task-a_eeg.edf")
        write_tsv(
            root / person / f"{person}_sessions.tsv",
            ("session_id", "acq_time", "drug", "age"),
            ("ses-02", "2020-03-04T10:00:00", second, 999 if person == "sub-3" else "n/a"),
            ("ses-01", "2019-01-02T10:00:00", first, 61 if person == "sub-2" else 51),
        )
    (root / "sessions.json").write_text(json.dumps({"drug": {"Levels": {"0": "off", "1": "on"}}}))
    phenotype = root / "phenotype"
    write_tsv(
        phenotype / "bdi.tsv", ("participant_id", "total", "hand"), *zip(people, "456", "112")
    )
    (phenotype / "bdi.json").write_text('{"hand": {"Levels": {"1": "right", "2": "left"}}}')
    visits = ("sub-1", "ses-02", 20), ("sub-1", "ses-01", 25), ("sub-2", "n/a", 28)
    write_tsv(phenotype / "moca.tsv", ("participant_id", "session_id", "total"), *visits)
    write_tsv(phenotype / "diary.tsv", ("participant_id", "mood"), ("sub-1", 1), ("sub-1", 2))
    write_tsv(phenotype / "key.tsv", ("item", "text"), (1, "sleep"))

    cohort = find_cohort(root)
    names = cohort.recordings[0].labels
    assert {name: [each.labels[name] for each in cohort.recordings] for name in names} == {
        "age": [51, 50, 61, 60, 51, 999],
        "drug": ["on", "off", "off", "on", "on", "off"],
        "bdi_total": [4, 4, 5, 5, 6, 6],
        "hand": ["right"] * 4 + ["left"] * 2,
        "moca_total": [25, 20, 28, 28, None, None],
        "session": ["01", "02"] * 3,
    }
    notes = " ".join(cohort.notes)
    assert "999 in row 2 of sub-3_sessions.tsv" in notes and str(tmp_path) not in notes
    assert "diary.tsv is not read" in notes and "key.tsv is not read" in notes


@pytest.fixture(scope="module")
def downloads(tmp_path_factory):
    """A folder with nine simulated people in the layout of OpenNeuro's ds004504."""
    folder = tmp_path_factory.mktemp("downloads")
    raw = mne.io.RawArray(eeg()[:, :2500], mne.create_info(list(CHANNELS), 250, "eeg"))
    raw.export(folder / "source.set")
    root = folder / "ds004504"
    rows = [(f"sub-00{n + 1}", "FM"[n % 2], 60 + n, "ACF"[n // 3], 20 + n) for n in range(9)]
    write_tsv(
        root / "participants.tsv", ("participant_id", "Gender", "Age", "Group", "MMSE"), *rows
    )
    groups = {"A": "Alzheimer Disease Group", "F": "Frontotemporal Dementia Group"}
    levels = {"Gender": {"F": "Female", "M": "Male"}, "Group": groups | {"C": "Healthy Group"}}
    columns = {name: {"Levels": codes} for name, codes in levels.items()}
    (root / "participants.json").write_text(json.dumps(columns))
    (root / "dataset_description.json").write_text("{}")
    for person, *_ in rows:
        stem = f"{person}/eeg/{person}_task-eyesclosed"
        copy(folder / "source.set", root / f"{stem}_eeg.set")
        copy(folder / "source.set", root / f"derivatives/{stem}_eeg.set")
        channels = [(name, "EEG", "microV") for name in CHANNELS]
        write_tsv(root / f"{stem}_channels.tsv", ("name", "type", "units"), *channels)
        (root / f"{stem}_eeg.json").write_text('{"EEGReference": "A1 A2"}')
    return folder


def test_the_manuals_recipe_gives_the_readmes_tasks(downloads, monkeypatch, capsys):
    monkeypatch.chdir(downloads)
    manual = (ROOT / "book/howto/bids.md").read_text(encoding="utf-8")
    exec(next(code for code in examples("howto/bids") if "ds004504" in code), {})
    arguments = re.search(r"(?m)^eegdr inspect (ds004504.*)", manual)[1]
    assert f"eegdr run --data {arguments} " in manual and "--exclude" not in manual
    for command in (arguments, arguments.replace("/derivatives", "")):
        assert cli.main(["inspect", *shlex.split(command), "--json"]) == 0
        cohort = json.loads(capsys.readouterr().out)
        assert {name: task["classes"] for name, task in cohort["tasks"].items()} == {
            "group": ["alzheimer", "control", "frontotemporal"],
            "dementia": ["no", "yes"],
            "mmse": [],
            "age": [],
            "sex": ["F", "M"],
        }
        dementia = [recording["labels"]["dementia"] for recording in cohort["recordings"]]
        assert dementia == ["yes"] * 3 + ["no"] * 3 + ["yes"] * 3 and not cohort["notes"]


def test_derivatives_take_their_datasets_labels(downloads):
    raw, derived = (find_cohort(downloads / path) for path in ("ds004504", "ds004504/derivatives"))
    assert list(derived.tasks) == ["gender", "age", "group", "mmse"]
    assert derived.describe()["recordings"] == raw.describe()["recordings"]
    assert all("derivatives" in each.path.parts for each in derived.usable)
