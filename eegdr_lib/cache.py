"""The one cache. A result is known by its step's name and version, and by its inputs' content.

Small results are files named by their key. A store with a fixed name carries its key as a record.
"""

import json
import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import pandas as pd
import xarray as xr

from eegdr_lib import storage
from eegdr_lib.content import describe
from eegdr_lib.engine import FORCE, run_tasks, tell

Item = TypeVar("Item")
Result: TypeAlias = xr.Dataset | pd.DataFrame

TRACE = "EEGDR_TRACE"  # a file in which a chapter lists what it uses, for `eegdr run`
STEPS: dict[str, "Step"] = {}


def key(*inputs: object) -> str:
    return storage.fingerprint(*describe(inputs))


def trace(kind: str, name: str, detail: object = None) -> None:
    if os.environ.get(TRACE):
        with Path(os.environ[TRACE]).open("a") as file:
            print(json.dumps([kind, name, detail]), file=file)


def is_fresh(path: Path) -> bool:
    return path.exists() and path.stat().st_mtime_ns >= int(os.environ.get(FORCE) or 0)


@dataclass(frozen=True)
class Step:
    """A computation whose results are stored. Declare it beside its code.

    When its output changes, raise `version`, and say in `change` what users gain by the wait.
    """

    module: str
    name: str
    version: int = 1
    change: str = ""

    def __post_init__(self) -> None:
        STEPS[self.name] = self

    def trace(self) -> None:
        trace("step", self.name, [self.module, self.version])

    def staleness(self, version: int) -> str:
        versions = f"the step `{self.name}` went from version {version} to {self.version}"
        return f"{versions} ({self.change})" if self.change else versions

    def file(self, folder: Path, inputs: list, version: int | None = None) -> Path:
        version = version or self.version
        suffix = f".v{version}.npz" if version > 1 else ".npz"
        return folder / f"{key(self.name, *inputs)}{suffix}"

    def begin(
        self,
        folder: Path,
        inputs: Mapping[Item, list],
        compute: Callable[[Item], Result],
        label: str = "",
        here: bool = False,
        if_killed: Callable[[Item], Result] | None = None,
        alongside: bool = False,
    ) -> Callable[[], dict[Item, Path]]:
        """Returns what waits for the file of compute(item), for each item that `inputs` maps to
        all that it depends on.

        What is missing is computed on the workers, or `here` if it hands out tasks of its own.
        """
        self.trace()
        files = {item: self.file(folder, own) for item, own in inputs.items()}
        todo = list({file: item for item, file in files.items() if not is_fresh(file)}.values())
        stale: dict[Item, Path] = {}
        for version in range(1, self.version):
            older = {item: self.file(folder, inputs[item], version) for item in todo}
            if found := {item: file for item, file in older.items() if file.exists()}:
                tell(f"{len(found)} stored results are stale: {self.staleness(version)}")
                stale |= found
        if here:
            results: Iterable = enumerate(map(compute, todo))
        else:
            results = run_tasks(compute, todo, label or self.name, if_killed, alongside)

        def wait() -> dict[Item, Path]:
            for index, result in results:
                storage.save_dataset(files[todo[index]], result)
                if todo[index] in stale:
                    stale[todo[index]].unlink()
            return files

        return wait

    def files(
        self,
        folder: Path,
        inputs: Mapping[Item, list],
        compute: Callable[[Item], Result],
        **options: Any,
    ) -> dict[Item, Path]:
        """`begin`, and wait."""
        return self.begin(folder, inputs, compute, **options)()

    def one(self, folder: Path, inputs: list, compute: Callable[[], Result]) -> Path:
        return self.files(folder, {0: inputs}, lambda _: compute(), here=True)[0]

    def record(self, settings: object, seed: int, inputs: object) -> dict[str, Any]:
        """The attributes that every store carries."""
        record = {"format_version": storage.FORMAT_VERSION, "step": self.name}
        record |= describe({"version": self.version, "settings": settings, "inputs": inputs})
        return record | {"seed": seed, "fingerprint": key(record, seed)}

    def is_current(self, file: Path, record: Mapping[str, Any], label: str) -> bool:
        """Whether the JSON `file` of a store shows that it was made as `record` asks."""
        self.trace()
        stored = storage.read_json(file)
        if not stored:
            return False
        storage.check_format(stored, file.parent)
        if (version := stored.get("version", 1)) != self.version:
            tell(f"{label} is stale: {self.staleness(version)}")
            return False
        same = all(key(stored[p]) == key(record[p]) for p in ("settings", "seed", "inputs"))
        return same and is_fresh(file) and not stored["fingerprint"].endswith("-incomplete")
