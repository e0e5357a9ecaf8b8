"""The state of the files that something used, to tell later which of them have changed.

A snapshot maps names to fingerprints. A file in the study is named relative to it, so that a copy
of a study is as current as the original. Any other has its absolute path, as the system that read
it writes paths; the study may since have been copied to another system.
"""

import os
from pathlib import Path, PurePosixPath, PureWindowsPath
from typing import TypeAlias

from eegdr_lib.store.checksums import Checksums
from eegdr_lib.store.files import SETTINGS_FILE, fingerprint, read_json
from eegdr_lib.store.installed import is_within
from eegdr_lib.store.watching import Usage, unwatched, version_of

Snapshot: TypeAlias = dict[str, str | None]  # None for a file that was looked for in vain
_EPOCH_STORE = "epochs.zarr"
_UNKNOWN = "it changed while it was in use"
# What file browsers, Office and Python leave in a folder, by how its name starts.
_CLUTTER = ".", "~$", "__pycache__", "Thumbs.db", "desktop.ini"


def _as_written(name: str) -> PurePosixPath | PureWindowsPath:
    """A name in a snapshot, read by the rules of the system that wrote it."""
    on_windows = PureWindowsPath(name)
    return on_windows if on_windows.is_absolute() else PurePosixPath(name)


def _is_outside(name: str) -> bool:
    return _as_written(name).is_absolute()


def _is_epoch_store(path: Path) -> bool:
    return path.name == _EPOCH_STORE and (path.parent / SETTINGS_FILE).exists()


def _name(path: str, study_folder: Path) -> str:
    """A file in one of the study's zarr stores, or in another's epochs, stands for the store."""
    if not Path(path).is_relative_to(study_folder):
        return str(next(filter(_is_epoch_store, Path(path).parents), path))
    relative = PurePosixPath(Path(path).relative_to(study_folder).as_posix())
    stores = [part for part in (relative, *relative.parents) if part.suffix == ".zarr"]
    return str(stores[-1] if stores else relative)


def _is_housekeeping(name: str) -> bool:
    """The cache is keyed by content, and the settings are asked for one by one."""
    if _is_outside(name):
        return False
    parts = PurePosixPath(name).parts
    is_hidden = any(part.startswith(".") for part in parts)
    return not parts or parts[0] in ("cache", "records", SETTINGS_FILE) or is_hidden


def _state(name: str, study_folder: Path, checksums: Checksums) -> str | None:
    path = study_folder / name
    try:
        if (name.endswith(".zarr") and not _is_outside(name)) or _is_epoch_store(path):
            return read_json(path / ".zattrs", {}).get("fingerprint")
        if path.is_dir():
            entries = [entry.name for entry in path.iterdir()]
            return fingerprint(sorted(name for name in entries if not name.startswith(_CLUTTER)))
        return checksums.of(path) if path.is_file() else None
    except OSError as error:  # a file that may not be read is in that state until it may
        return f"unreadable ({error.errno})"


def take_snapshot(usage: Usage, study_folder: Path) -> tuple[Snapshot, list[str]]:
    """Of all that was read or made; and the names of what was made."""
    noted = {_name(path, study_folder) for path in usage.noted}
    made = {_name(path, study_folder) for path in usage.made}
    read = {_name(path, study_folder) for path in usage.read}
    names = [name for name in sorted(read | made) if name in noted or not _is_housekeeping(name)]
    with unwatched(), Checksums(study_folder) as checksums:
        snapshot = {name: _state(name, study_folder, checksums) for name in names}
    for name in made - noted:
        if snapshot.get(name) is None:  # a temporary file
            snapshot.pop(name, None)
    for path, version in usage.read.items():
        name = _name(path, study_folder)
        has_changed = name in snapshot and name not in made and version != version_of(path)
        if has_changed and not is_within(path, list(usage.made)):  # as in a folder that it replaced
            snapshot[name] = _UNKNOWN
    return snapshot, sorted(made & snapshot.keys())


def changed_files(snapshot: Snapshot, study_folder: Path) -> list[str]:
    with unwatched(), Checksums(study_folder) as checksums:
        now = {name: _state(name, study_folder, checksums) for name in snapshot}
    return [name for name in snapshot if now[name] != snapshot[name]]


def out_of_reach(snapshot: Snapshot) -> set[str]:
    """The files outside the study, if all are gone: as on another machine, or without a drive."""
    outside = {name for name, state in snapshot.items() if state and _is_outside(name)}
    return set() if any(map(os.path.exists, outside)) else outside


def _shown(name: str) -> str:
    path = _as_written(name)
    is_of_another_study = path.name == _EPOCH_STORE and _is_outside(name)
    return f"the study {path.parent.name}" if is_of_another_study else path.name


def listed(names: list[str]) -> str:
    """For a message that may be published, and so shows no folder."""
    shown = list(dict.fromkeys(map(_shown, names)))
    more = f" and {len(shown) - 3} more" if len(shown) > 3 else ""
    return ", ".join(shown[:3]) + more
