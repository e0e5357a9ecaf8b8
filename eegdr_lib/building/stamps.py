"""Whether a chapter's page is up to date. A chapter declares nothing: what it uses is traced."""

import json
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache as remembered
from importlib import import_module
from pathlib import Path
from tempfile import NamedTemporaryFile

from eegdr_lib import __version__, cache, storage
from eegdr_lib.building import notebooks
from eegdr_lib.latents import stored_latents
from eegdr_lib.methods.registry import METHODS
from eegdr_lib.study import Study


@remembered
def library() -> str:
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    return cache.key([storage.file_fingerprint(file) for file in files])


class Stamp:
    def __init__(self, folder: Path, chapter: str) -> None:
        self.folder = folder
        self.page = folder / f"notebooks/{chapter}.ipynb"
        self.file = folder / f"cache/chapters/{chapter}.json"
        self.record = storage.read_json(self.file, {})

    def _used(self, kind: str) -> dict:
        return self.record.get("used", {}).get(kind, {})

    def _epochs(self) -> str | None:
        return storage.store_attributes(self.folder / "epochs.zarr").get("fingerprint")

    def _state(self, given: object) -> str:
        """Everything that the page depends on, and what it has left in the study."""
        settings = Study(self.folder).settings
        stores = {name: own["fingerprint"] for name, own in stored_latents(self.folder).items()}
        read = list(self._used("latents"))
        if "*" in read:  # all that are compared
            read += [name for name in stores if name not in METHODS] + settings.methods
        tables = {name: self.folder / f"results/{name}.csv" for name in self._used("table")}
        shared = self._used("shared table")  # other chapters add their rows to these
        return cache.key(
            [given, __version__, settings.profile, settings.seed],
            self._used("epochs") and [self._epochs(), settings.folds],
            self._used("readouts") and settings.readouts,
            [(name, stores.get(name), name in settings.methods) for name in read],
            [
                t.exists() and (n in shared or storage.file_fingerprint(t))
                for n, t in tables.items()
            ],
            [
                (cell.source, cell.get("execution_count"))
                for cell in notebooks.read(self.page).cells
            ],
        )

    def staleness(self) -> list[str]:
        """Why the page is stale, for each of its steps that has a new version."""
        if self.record.get("library") == library():  # spares the imports, which take seconds
            return []
        reasons = []
        for name, (module, version) in self._used("step").items():
            with suppress(ModuleNotFoundError):  # then the step is gone, which is told below
                import_module(module)
            if name not in cache.STEPS:
                reasons.append(f"the step `{name}` was replaced")
            elif cache.STEPS[name].version != version:
                reasons.append(cache.STEPS[name].staleness(version))
        return reasons

    def is_from_other_epochs(self) -> bool:
        return self.record.get("epochs") not in (None, self._epochs())

    def is_current(self, given: object) -> bool:
        return self.page.exists() and self.record.get("state") == self._state(given)

    def confirm(self) -> None:
        """A page that is current under this library need not have its steps looked up again."""
        storage.write_json(self.file, self.record | {"library": library()})

    @contextmanager
    def tracing(self, given: object) -> Iterator[str]:
        """Around a chapter's run, which gets the file for `cache.TRACE`. The page counts as up to
        date only if that ends well."""
        self.file.unlink(missing_ok=True)
        self.record = {"library": library(), "used": defaultdict(dict)}
        with NamedTemporaryFile("r") as log:
            yield log.name
            for kind, name, detail in map(json.loads, log):
                self.record["used"][kind][name] = detail
        self.record["epochs"] = self._epochs() if self._used("epochs") else None
        storage.write_json(self.file, self.record | {"state": self._state(given)})
