"""The common ground of a comparison: channels, reference, band, grid, unit, labels and people."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import scipy.signal
import xarray as xr
from sites import simulated_comparison

from eegdr_lib import FREQS, InputError, Study, results
from eegdr_lib.core.spectra import CHANNELS, draw_signals, welch
from eegdr_lib.data.common_band import choose_common_band, common_grid, on_common_grid
from eegdr_lib.data.epoch_store import GATHERING, write_epoch_store
from eegdr_lib.data.same_names import match_names
from eegdr_lib.data.tasks import Task
from eegdr_lib.store.files import fingerprint
from eegdr_lib.study.compared_studies import study_names
from eegdr_lib.study.matched_sites import match_sites
from eegdr_lib.study.settings import Settings

IDS = [f"s{number}" for number in range(6)]
GROUPS = ["ill", "well"] * 3


def eeg_like(freqs):
    return 1 / (1 + freqs) ** 1.5 + 0.3 * np.exp(-((freqs - 10) ** 2) / 0.5)


def noisy_spectra(seed, freqs=FREQS, rows=6):
    return eeg_like(freqs) * np.random.default_rng(seed).gamma(50, 1 / 50, (rows, len(freqs)))


def recordings(seed, n_channels=6, seconds=40):
    """(person, channel, time), all with the same sharp alpha rhythm."""
    shape = eeg_like(np.fft.rfftfreq(128 * seconds, 1 / 128)) * np.ones((len(IDS), n_channels, 1))
    return 5e-5 * draw_signals(shape, 128 * seconds, np.random.default_rng(seed))


def signal_study(folder, signals, channels, seconds=10):
    """As cleaning leaves it: in epochs, and referenced to the average of its channels."""
    signals = signals - signals.mean(axis=1, keepdims=True)
    each = signals.shape[-1] // (128 * seconds)
    pieces = signals[..., : each * 128 * seconds].reshape(len(IDS), len(channels), each, -1)
    epochs = pieces.swapaxes(1, 2).reshape(len(IDS) * each, len(channels), -1)
    columns = {"recording": IDS, "subject": IDS, "group": GROUPS, "split": [""] * len(IDS)}
    per_epoch = {name: np.repeat(values, each).astype(object) for name, values in columns.items()}
    per_epoch["epoch_id"] = np.arange(len(epochs)).astype(str).astype(object)
    attributes = GATHERING.record({}, 42, fingerprint(epochs.sum(axis=(1, 2))))
    attributes |= {"simulated": True, "tasks": [["group", ["ill", "well"]]]}
    part = xr.Dataset({"signal": (("epoch", "c", "t"), epochs)})
    part["psd"] = ("epoch", "c", "f"), welch(epochs)
    Settings().save(folder)
    store = folder / "epochs.zarr"
    write_epoch_store(store, [part], per_epoch, channels, attributes, FREQS, 128 * seconds)
    return folder


def spectra_study(folder, psd, freqs=FREQS, channels=None, unit="linear,uV^2/Hz", **labels):
    labels = {"subject": IDS, "group": GROUPS} | labels
    return Study.from_spectra(folder, psd, freqs, labels, channels, unit).path


def compare(folder, studies, by="", tasks=(), **options):
    Settings(compared=list(map(str, studies)), by=by, tasks=list(tasks)).save(folder)
    study = Study(folder)
    results.make_common_ground(study, **options)
    return study


def given_up(study):
    return dict(study.epochs.attrs["given_up"])


def test_signals_get_one_reference_and_a_copy_is_found_however_it_was_cleaned(tmp_path):
    first, second = recordings(0), recordings(1)
    # One person is in both: cut at another time, with another gain and a component taken out.
    copied = np.roll(first[4], -333, axis=-1)
    pattern = np.array([3.0, 2, 1, 0, 0, 0]) / np.sqrt(14)
    second[1] = 3 * (copied - np.outer(pattern, pattern @ copied))
    studies = [
        signal_study(tmp_path / "oslo", first, ("Fz", "T3", "C3", "Cz", "O1", "O2")),
        signal_study(tmp_path / "turku", second[:, 1:], ("T7", "C3", "Cz", "O1", "O2"), seconds=8),
    ]
    study = compare(tmp_path / "out", studies)
    assert list(study.epochs["channel"].values) == ["T7", "C3", "Cz", "O1", "O2"]
    shared = first[2, 1:] - first[2, 1:].mean(axis=0)
    freqs, psd = scipy.signal.welch(shared.reshape(5, 4, 1280), 128, nperseg=512)
    expected = psd.mean(axis=1)[:, (freqs >= 2) & (freqs <= 30)]
    np.testing.assert_allclose(study.epochs["psd"][2], expected, rtol=1e-4)

    oslo, turku = results.sites_of(study).values()
    assert oslo.copies["turku"].tolist() == [4] and turku.copies["oslo"].tolist() == [6 + 1]
    assert study.labels["subject"].nunique() == 11 and study.labels["recording"].is_unique
    said = given_up(study)
    assert "Left out: Fz in oslo" in said["Channels"] and "5 shared" in said["Reference"]
    assert "40 s (epochs of 10 s) in oslo; 40 s (epochs of 8 s) in turku" in said["Length"]
    assert "oslo and turku have 1 in common" in said["People"]


def test_signals_and_coarse_spectra_of_another_unit_meet_without_a_trace_of_either(tmp_path):
    channels = CHANNELS[-4:]
    oslo = signal_study(tmp_path / "oslo", recordings(0, 4), channels)
    coarse = np.arange(3.0, 41)
    psd = noisy_spectra(1, coarse, 24).reshape(6, 4, -1)
    # Oslo's first person, in bins of 1 Hz: the mean of five fine ones, the outer two halved.
    fine = Study(oslo).epochs["psd"][:4].mean("epoch").values
    psd[3] = 7e12 * scipy.signal.convolve(fine, [[0.5, 1, 1, 1, 0.5]], "same")[:, 8:157:4]
    turku = spectra_study(tmp_path / "turku", psd, coarse, channels, "linear")
    study = compare(tmp_path / "out", [oslo, turku])
    np.testing.assert_array_equal(study.freqs, np.arange(3, 31))
    np.testing.assert_allclose(study.epochs["psd"][0], study.epochs["psd"][6 + 3], rtol=1e-4)
    assert study.power_unit == "relative" and study.epochs.attrs["simulated"]
    assert results.sites_of(study)["turku"].copies["oslo"].tolist() == [6 + 3]
    said = given_up(study)
    assert "turku covers only 3 to 40 Hz" in said["Band"] and "steps of 1 Hz" in said["Resolution"]
    assert "unstated unit in turku" in said["Unit"] and "turku may differ" in said["Reference"]


def test_a_coarser_grid_keeps_the_power_of_a_line_between_its_bins():
    line = np.where(FREQS == 10.75, 8.0, 0)
    grid = common_grid({"fine": FREQS, "coarse": np.arange(1.0, 46, 2)}, (1, 45), is_given=True)
    np.testing.assert_array_equal(grid, np.arange(3, 44, 2))  # the outer bins are half covered
    assert on_common_grid(line, FREQS, grid).tolist() == [8 * 0.25 / 2 * (hz == 11) for hz in grid]


@pytest.mark.parametrize(
    ("gain", "lows", "highs", "said"),
    [
        (1 / (1 + (FREQS / 30) ** 2), (2, 2), (30, 30), "2 to 30 Hz is used"),
        (1 / (1 + (FREQS / 24) ** 32) + 1e-5, (2, 2), (22, 24), "b shows a low-pass"),
        (1 / (1 + (3 / FREQS) ** 8), (3, 4), (30, 30), "b shows a high-pass"),
        (1 + 9 * (FREQS == 20), (2, 2), (30, 30), "b has a narrow line at 20 Hz"),
    ],
)
def test_the_band_clears_a_sites_filters_unless_it_is_given(gain, lows, highs, said):
    spectra, grids = {"a": noisy_spectra(0), "b": gain * noisy_spectra(1)}, {"a": FREQS, "b": FREQS}
    grid, sentences = choose_common_band(spectra, grids, None)
    assert lows[0] <= grid[0] <= lows[1] and highs[0] <= grid[-1] <= highs[1]
    assert said in " ".join(sentences)
    np.testing.assert_array_equal(choose_common_band(spectra, grids, (1, 45))[0], FREQS)


def test_no_shared_band_and_a_band_that_one_lacks_are_refused():
    with pytest.raises(InputError, match="share 0 frequencies.*b covers 25 to 45"):
        common_grid({"a": FREQS[:60], "b": FREQS[96:]}, (2, 30), is_given=False)
    with pytest.raises(InputError, match="band is 1 to 45 Hz, but.*b covers 1 to 15.75"):
        common_grid({"a": FREQS, "b": FREQS[:60]}, (1, 45), is_given=True)


def test_without_a_shared_channel_the_user_must_say_what_to_compare(tmp_path):
    cap = noisy_spectra(0, rows=12).reshape(6, 2, -1)
    studies = [
        spectra_study(tmp_path / "cap", cap, channels=["Cz", "O1"]),
        spectra_study(tmp_path / "single", noisy_spectra(1)),
    ]
    with pytest.raises(InputError, match="share no channel: cap has Cz, O1; single has channel"):
        compare(tmp_path / "out", studies)
    in_band = 1e-12 * cap[..., 4:117]
    named = compare(tmp_path / "out", studies, same="channel=cz")
    np.testing.assert_allclose(named.epochs["psd"][:6, 0], in_band[:, 0], rtol=1e-5)
    mean = compare(tmp_path / "out", studies, channels="mean")
    np.testing.assert_allclose(mean.epochs["psd"][:6, 0], in_band.mean(axis=1), rtol=1e-5)
    assert "mean over its own channels" in given_up(mean)["Channels"]


def test_labels_match_by_name_or_by_same_and_ids_only_when_declared(tmp_path):
    ages = [60, 61, 62, 63, 64, 65]
    labels = {
        "oslo": {"subject": IDS, "group": ["alzheimer", "control"] * 3, "age": ages},
        "turku": {
            "subject": [*IDS[:2], "t2", "t3", "t4", "t5"],
            "diagnosis": ["AD", "CN"] * 3,
            "gender": ["f", "m", "m", "m", "m", "m"],
            "age": ["old"] * 3 + ["young"] * 3,
        },
    }
    psd = {"oslo": noisy_spectra(0), "turku": noisy_spectra(1)}
    study = simulated_comparison(tmp_path / "out", psd, FREQS, labels)
    oslo, turku = results.sites_of(study).values()
    assert not oslo.tasks.keys() & turku.tasks.keys() and not len(oslo.copies["turku"])
    assert (oslo.covariates, turku.covariates) == (("age",), ("sex",))
    np.testing.assert_array_equal(study.labels["age"], ages + [np.nan] * 6)
    assert "Tasks without a match: group, age in oslo" in given_up(study)["Labels"]
    assert "-p same subject=subject" in given_up(study)["People"]
    signals = study.epochs.attrs["signals"]

    same = "diagnosis=group,AD=alzheimer,CN=control,subject=subject"
    results.make_common_ground(study, same, band="1,45")
    oslo, turku = results.sites_of(study).values()
    assert oslo.tasks["group"] == turku.tasks["group"] == Task("group", ("alzheimer", "control"))
    assert list(study.labels["group"]) == ["alzheimer", "control"] * 6
    assert turku.copies["oslo"].tolist() == [6, 7] and study.labels["subject"].nunique() == 10
    assert study.epochs.attrs["signals"] == signals  # so nothing is fitted again


CODED = {
    "a": pd.DataFrame({"subject": ["x", "y"], "group": ["1", "2"], "arm": ["on", "off"]}),
    "b": pd.DataFrame({"subject": ["v", "w"], "group": ["2", "1"], "drug": ["yes", "no"]}),
}
NO_CHANNELS = {"a": [], "b": []}


def test_same_can_swap_the_codes_of_one_study():
    matched = match_names("b:group:1=2, b:group:2=1", CODED, NO_CHANNELS)
    assert list(matched.labels["b"]["group"]) == list(matched.labels["a"]["group"]) == ["1", "2"]
    assert match_names("none", CODED, NO_CHANNELS).rules == []


@pytest.mark.parametrize(
    ("same", "cause"),
    [
        ("onn=yes", "Unknown name in same 'onn'. Did you mean 'on'"),
        ("on=yess", "Unknown name in same 'yess'"),
        ("on=yes", "match the labels too"),
        ("arm=group", "but a has both"),
        ("arm=drug,on=yes,on=no", "two names"),
        ("1=2,2=1", "final one"),
        ("arm", "must look like"),
        ("subject=subject", "share no subject id"),
    ],
)
def test_same_never_guesses(same, cause):
    with pytest.raises(InputError, match=cause):
        match_names(same, CODED, NO_CHANNELS)


def test_by_makes_sites_of_one_study_and_a_person_at_two_is_a_copy(tmp_path):
    subjects = [f"s{number}" for number in (*range(7), *range(6, 14))]
    labels = {
        "subject": subjects,
        "session": ["1"] * 7 + ["2"] * 8,
        "clinic": ["north"] * 7 + ["others"] * 7 + [""],
        "group": ["ill", "well"] * 3 + ["ill"] * 9,
    }
    source = spectra_study(tmp_path / "study", noisy_spectra(0, rows=15), unit="linear", **labels)
    study = compare(tmp_path / "out", [source], by="Clinic", tasks=["group"])
    sites = results.sites_of(study)
    assert list(sites) == ["north", "clinic others"] and study.power_unit == "unit not stated"
    north, others = sites.values()
    assert list(north.tasks) == ["group"] and not others.tasks
    assert north.copies["clinic others"].tolist() == [6] and others.copies["north"].tolist() == [7]
    assert "1 have no value" in given_up(study)["Recordings"]
    with pytest.raises(InputError, match="Unknown label for --by 'site'"):
        compare(tmp_path / "out", [source], by="site")


@pytest.mark.parametrize(
    ("groups_in_oslo", "unable"), [(GROUPS, "bergen"), (["well"] * 6, "oslo, bergen")]
)
def test_a_study_of_patients_alone_is_named_and_not_blamed_on_a_spelling(
    tmp_path, groups_in_oslo, unable
):
    labels = {"oslo": {"subject": IDS, "group": groups_in_oslo}}
    labels["bergen"] = {"subject": IDS, "group": ["ill"] * 6}
    psd = {"oslo": noisy_spectra(0), "bergen": noisy_spectra(1)}
    study = simulated_comparison(tmp_path / "comparison", psd, FREQS, labels)
    said = given_up(study)["Labels"]
    assert f"too few people or values: group in {unable}." in said
    assert "site and label coincide" in said and "-p same" not in said
    if not study.tasks:
        with pytest.raises(InputError, match="site and label coincide"):
            match_sites(replace(study.settings, tasks=["group"]))


def test_by_says_what_to_do_about_a_site_of_two_people(tmp_path):
    study = spectra_study(tmp_path / "study", noisy_spectra(0), site=list("aaaabb"))
    with pytest.raises(InputError, match=r"class 'b'.*join a site of under 3 people"):
        match_sites(Settings(compared=[str(study)], by="site"))


def test_conditions_are_chosen_where_a_study_names_them(tmp_path):
    labels = {"subject": IDS * 2, "group": GROUPS * 2, "condition": ["open"] * 6 + ["closed"] * 6}
    psd = noisy_spectra(0, rows=12)
    studies = [
        spectra_study(tmp_path / "both", psd, **labels),
        spectra_study(tmp_path / "unnamed", noisy_spectra(1)),
    ]
    study = compare(tmp_path / "out", studies, conditions="Closed")
    assert list(study.labels["condition"]) == ["closed"] * 6 + [""] * 6
    np.testing.assert_allclose(study.epochs["psd"][:6, 0], 1e-12 * psd[6:, 4:117], rtol=1e-5)


def test_a_study_is_named_by_as_few_folders_as_tell_it_apart():
    folders = ["/x/a/study", "/x/b/study", "/x/florida", "/x/pooled"]
    assert study_names(folders) == ["a/study", "b/study", "florida", "x/pooled"]
