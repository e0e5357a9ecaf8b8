"""`eegdr run`: check the input, run the chapters that are out of date, render."""

import os
import sys
import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from eegdr_lib import engine, storage
from eegdr_lib.building import chapters, notebooks
from eegdr_lib.building.render import render
from eegdr_lib.data.sources import study_cohort
from eegdr_lib.engine import tell
from eegdr_lib.errors import InputError, require_choice
from eegdr_lib.locking import LOCK_FILE, locked
from eegdr_lib.methods.registry import BENCHMARK, METHODS
from eegdr_lib.parameters import parse_switch
from eegdr_lib.settings import SETTINGS_FILE, Settings
from eegdr_lib.study import Study, stored_latents


@dataclass
class Request:
    """The command line. None means not given."""

    out: Path
    data: str | None = None
    labels: str | None = None
    tasks: list[str] | None = None
    profile: str | None = None
    seed: int | None = None
    chapters: list[str] | None = None
    methods: list[str] | None = None
    jobs: int | None = None
    scheduler: str | None = None
    parameters: dict[str, Any] = field(default_factory=dict)


def _absolute(path: str) -> str:
    return os.path.abspath(Path(path).expanduser())  # noqa: PTH100  (links keep their names)


def _existing_settings(folder: Path) -> Settings:
    if (folder / SETTINGS_FILE).exists():
        return Settings.load(folder)
    harmless = (LOCK_FILE, ".DS_Store", ".unfinished")
    if folder.is_file() or any(not entry.name.endswith(harmless) for entry in folder.glob("*")):
        raise InputError(f"{folder} exists and is not a study. Give --out a new or empty folder.")
    return Settings()


def _updated(settings: Settings, request: Request) -> Settings:
    """A study remembers its settings, but new --data starts without the old labels and tasks."""
    if request.data is not None:
        named = request.data in ("eegmat", "")  # a folder of that name is ./eegmat
        settings.data = request.data if named else _absolute(request.data)
        settings.labels, settings.tasks = "", []
    settings.labels = _absolute(request.labels) if request.labels else settings.labels
    settings.tasks = settings.tasks if request.tasks is None else request.tasks
    settings.profile = request.profile or settings.profile
    settings.seed = settings.seed if request.seed is None else request.seed
    wanted = {*settings.methods, *(request.methods or _implied_methods(settings, request))}
    settings.methods = [name for name in METHODS if name in wanted]
    return settings


def _implied_methods(settings: Settings, request: Request) -> list[str]:
    """Choosing chapters widens a study of few methods only where a chapter would have none."""
    if not settings.methods or not request.chapters or "all" in request.chapters:
        return list(BENCHMARK)
    empty = set(request.chapters) - _chapters_of(settings.methods)
    return [name for name, entry in BENCHMARK.items() if entry.chapter in empty]


def _chapters_of(methods: list[str]) -> set[str]:
    return {METHODS[name].chapter for name in methods}


def _chosen_chapters(request: Request, settings: Settings) -> list[str]:
    for name in request.chapters or []:
        require_choice("chapter", name, [*chapters.CHAPTERS, "all"])
    if request.chapters and "all" not in request.chapters:
        return [chapter for chapter in chapters.CHAPTERS if chapter in request.chapters]
    idle = set(chapters.METHOD_CHAPTERS) - _chapters_of(settings.methods)
    everything = chapters.CHAPTERS if request.chapters else chapters.BENCHMARK
    return [chapter for chapter in everything if chapter not in idle]


def _parameters(request: Request, chosen: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """Each -p goes to the chapters that have such a parameter."""
    names = {c: set(notebooks.parameter_names(n)) - {"study"} for c, (n, _) in chosen.items()}
    given = dict(request.parameters)
    for name in given:
        require_choice("parameter", name, sorted(set().union(*names.values())))
    if given.get("data") and Path(str(given["data"])).expanduser().exists():
        given["data"] = _absolute(str(given["data"]))  # chapters run in another folder
    return {c: {k: v for k, v in given.items() if k in own} for c, own in names.items()}


def _check_cohort(settings: Settings, parameters: dict[str, Any], edited: bool) -> Any:
    """The checks of `eegdr inspect`, before anything is written. Returns what the input is now."""
    if not settings.data:
        if settings.labels:
            raise InputError("--labels needs --data: the simulated cohort has its own labels.")
        return None
    interpolate = parse_switch("interpolate", parameters.get("interpolate", False))
    cohort = study_cohort(settings, parameters.get("channels"), interpolate)
    if not edited:  # the notebook may ask for other channels
        cohort.require_usable()
    tell(cohort.summary())
    files = [
        (str(f), f.stat().st_size, f.stat().st_ctime_ns) for r in cohort.recordings for f in r.files
    ]
    return storage.fingerprint(cohort.describe(), files)


def _epochs(folder: Path) -> str | None:
    return storage.store_attributes(folder / "epochs.zarr").get("fingerprint")


def _point_out_old_pages(folder: Path) -> None:
    for chapter in chapters.CHAPTERS:
        stamp = storage.read_json(folder / f"cache/chapters/{chapter}.json")
        if stamp and chapter not in chapters.STANDALONE and stamp["epochs"] != _epochs(folder):
            tell(f"{chapter}: its page is from earlier data; name it in --chapters to renew it")


def _state(study: Study, chapter: str, given: Any) -> str:
    """Everything that a chapter's page depends on, and what it has left in the study."""
    folder, settings = study.path, study.settings
    stores = {name: record.get("fingerprint") for name, record in stored_latents(folder).items()}
    own = [name for name, entry in METHODS.items() if entry.chapter == chapter]
    read = [*stores, *METHODS] if chapter in chapters.COMPARING else own
    tables = [folder / f"results/{name}.csv" for name in chapters.tables_of(chapter)]
    page = notebooks.read(folder / f"notebooks/{chapter}.ipynb")
    return storage.fingerprint(
        given,
        [settings.profile, settings.seed, chapter in chapters.STANDALONE or _epochs(folder)],
        [settings.data, settings.tasks] if chapter == "preprocessing" else None,
        [(name, stores.get(name), study.wants(name)) for name in read],
        # The two results chapters share their tables, so only their presence is compared.
        [
            t.exists() and (chapter in chapters.RESULTS or storage.file_fingerprint(t))
            for t in tables
        ],
        [(cell.source, cell.get("execution_count")) for cell in page.cells],
    )


def _start_workers(folder: Path) -> None:
    """Once for all chapters, so that each need not wait for its own to import and compile."""
    if engine.available_cores() > 1 and not os.environ.get(engine.SCHEDULER):
        sys.path.append(str(folder / "notebooks"))  # workers import what the notebooks can
        os.environ[engine.LOCAL_CLUSTER] = engine.local_cluster(engine.available_cores())
        sys.path.pop()


def _run_chapter(folder: Path, chapter: str, parameters: dict[str, Any], cohort: Any) -> None:
    study, (notebook, edited) = Study(folder), notebooks.current(folder, chapter)
    if chapter in chapters.RESULTS and not study.methods(chapters.RESULTS[chapter]):
        expected = any(
            METHODS[m].group == chapters.RESULTS[chapter] for m in study.settings.methods
        )
        if not expected and study.methods():
            tell(f"{chapter}: skipped, as the study has no method of this group")
            return
    data = parameters.get("data")
    files = sorted(Path(data).rglob("*")) or [Path(data)] if data and Path(data).exists() else []
    given: list[Any] = [notebooks.text_fingerprint(notebook), parameters, str(folder)]
    given += [cohort if chapter == "preprocessing" else None]
    given += [[(str(file), file.stat().st_ctime_ns) for file in files if file.is_file()]]
    stamp = folder / f"cache/chapters/{chapter}.json"
    written = (folder / f"notebooks/{chapter}.ipynb").exists()
    if written and storage.read_json(stamp, {}).get("state") == _state(study, chapter, given):
        tell(f"{chapter}: up to date")
        return
    tell(f"{chapter}: running{' as you edited it' if edited else ''}")
    started = time.monotonic()
    stamp.unlink(missing_ok=True)
    _start_workers(folder)
    notebooks.execute(folder, chapter, notebook, parameters)
    storage.write_json(stamp, {"state": _state(study, chapter, given), "epochs": _epochs(folder)})
    tell(f"{chapter}: done in {time.monotonic() - started:.0f} s")


def run(request: Request) -> Path:
    """Returns the book's first page."""
    folder = request.out.expanduser().resolve()
    for name in request.methods or []:
        require_choice("method", name, METHODS)
    if request.data and request.chapters and set(request.chapters) <= set(chapters.STANDALONE):
        request.parameters.setdefault("data", request.data)
        request.data = None
    settings = _updated(_existing_settings(folder), request)
    chosen = {c: notebooks.current(folder, c) for c in _chosen_chapters(request, settings)}
    parameters, cohort = _parameters(request, chosen), None
    if "preprocessing" in chosen:
        cohort = _check_cohort(settings, parameters["preprocessing"], chosen["preprocessing"][1])
    elif (folder / "epochs.zarr").exists():
        before = Settings.load(folder)
        if any(getattr(before, n) != getattr(settings, n) for n in ("data", "labels", "tasks")):
            raise InputError(
                "The data, labels or tasks changed. Run the chapter `preprocessing` first."
            )
    if request.scheduler:
        engine.connect(request.scheduler)

    folder.mkdir(parents=True, exist_ok=True)
    with locked(folder):
        settings.location = str(folder)
        settings.save(folder)
        shared = {engine.JOBS: request.jobs, engine.SCHEDULER: request.scheduler}
        os.environ.update(engine.ONE_THREAD | {k: str(v) for k, v in shared.items() if v})
        for chapter in chosen:
            _run_chapter(folder, chapter, parameters[chapter], cohort)
        _point_out_old_pages(folder)
        return render(folder)
