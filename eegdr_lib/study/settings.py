"""The settings of a whole study. They live in its folder, so a chapter run alone finds them."""

from dataclasses import asdict, dataclass, field, fields
from pathlib import Path

from eegdr_lib.store.files import FORMAT_VERSION, SETTINGS_FILE, check_format, read_json, write_json

GIVEN_SPECTRA = "given_spectra.nc"  # in a study that `Study.from_spectra` made: its data


@dataclass
class Settings:
    data: str = ""  # a folder or file, "eegmat", or "" for the simulated cohort
    labels: str = ""
    tasks: list[str] = field(default_factory=list)  # empty: every label column
    profile: str = "quick"
    methods: list[str] = field(default_factory=list)
    seed: int = 42
    readouts: dict[str, dict[str, str]] = field(default_factory=dict)  # the user's: name, kind, key
    folds: dict = field(default_factory=dict)  # of the user's splitter: name, subjects, held_out
    location: str = ""  # where the study was when its notebooks were written
    compared: list[str] = field(default_factory=list)  # in a comparison, its studies' folders
    by: str = ""  # in a comparison of one study, the label that names its sites

    def save(self, folder: Path) -> None:
        write_json(folder / SETTINGS_FILE, {"format_version": FORMAT_VERSION, **asdict(self)})

    @classmethod
    def load(cls, folder: Path) -> "Settings":
        record = read_json(folder / SETTINGS_FILE)
        check_format(record if isinstance(record, dict) else {}, folder / SETTINGS_FILE)
        known = {each.name for each in fields(cls)}
        settings = cls(**{name: value for name, value in record.items() if name in known})
        if settings.data.endswith(GIVEN_SPECTRA) and (folder / GIVEN_SPECTRA).exists():
            settings.data = str(folder.resolve() / GIVEN_SPECTRA)  # they move with the study
        return settings
