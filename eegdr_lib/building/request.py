"""What `eegdr run` or `compare` asks for: the study's settings, chapters and their parameters."""

import os
from argparse import Namespace
from dataclasses import dataclass
from pathlib import Path

from nbformat import NotebookNode

from eegdr_lib.building import chapters, notebooks
from eegdr_lib.building.comparing import comparison_settings
from eegdr_lib.core.errors import InputError, require_choice
from eegdr_lib.core.progress import tell
from eegdr_lib.methods.registry import BENCHMARK, METHODS
from eegdr_lib.store.devices import DEVICES
from eegdr_lib.store.files import SETTINGS_FILE
from eegdr_lib.store.locking import LOCK_FILE
from eegdr_lib.study.settings import Settings


@dataclass
class ChosenChapter:
    notebook: NotebookNode
    is_edited: bool
    parameters: dict[str, object]
    is_forced: bool = False

    def adapt(self, chapter: str, lacking: list[str]) -> None:
        """Choose the cells for a study that is `lacking` these traits, once that is known."""
        if self.is_edited:
            return
        self.notebook = notebooks.original(chapter, lacking)
        for name in sorted(self.parameters.keys() - notebooks.parameter_names(self.notebook)):
            tell(f"{chapter}: -p {name} is ignored, as it does not apply to these data")
            del self.parameters[name]


def _absolute(path: str) -> str:
    return os.path.abspath(Path(path).expanduser())  # noqa: PTH100  (links keep their names)


def takes_own_data(folder: Path, chapter: str) -> bool:
    if chapter not in chapters.CHAPTERS:
        return False
    notebook, _ = notebooks.current(folder, chapter)
    return "data" in notebooks.parameter_names(notebook)


def _existing_settings(folder: Path) -> Settings:
    if (folder / SETTINGS_FILE).exists():
        return Settings.load(folder)
    harmless = (LOCK_FILE, ".DS_Store", "desktop.ini", "Thumbs.db", ".unfinished")
    if folder.is_file() or any(not entry.name.endswith(harmless) for entry in folder.glob("*")):
        raise InputError(f"{folder} exists and is not a study. Give --out a new or empty folder.")
    return Settings()


def _chapters_of(methods: list[str]) -> set[str]:
    return {METHODS[name].chapter for name in methods}


def _implied_methods(settings: Settings, options: Namespace) -> list[str]:
    """Choosing chapters widens a study of few methods only where a chapter would have none."""
    if not settings.methods or not options.chapters or "all" in options.chapters:
        return list(BENCHMARK)
    without_methods = set(options.chapters) - _chapters_of(settings.methods)
    return [name for name, entry in BENCHMARK.items() if entry.chapter in without_methods]


def _updated(settings: Settings, options: Namespace) -> Settings:
    """A study remembers its settings, but new --data starts without the old labels and tasks."""
    if options.data is not None:
        is_name = options.data in ("eegmat", "")  # a folder of that name is ./eegmat
        settings.data = options.data if is_name else _absolute(options.data)
        settings.labels = ""
        settings.tasks = []
    if options.labels:
        settings.labels = _absolute(options.labels)
    wanted = {*settings.methods, *(options.methods or _implied_methods(settings, options))}
    if "all" in wanted:
        wanted.update(BENCHMARK)
    settings.methods = [name for name in METHODS if name in wanted]
    return settings


def _chapter_names(options: Namespace, settings: Settings, folder: Path) -> list[str]:
    """In the book's order."""
    of_book = chapters.OF_A_COMPARISON if settings.compared else chapters.OF_A_STUDY
    users = [name for name in notebooks.chapters_in(folder) if name not in chapters.CHAPTERS]
    known = [*of_book, *users]
    named = [*(options.chapters or []), *(options.force or [])]
    for name in named:
        if name in chapters.OF_A_COMPARISON and not settings.compared:
            raise InputError(f"The chapter {name} is about several studies. See `eegdr compare`.")
        require_choice("chapter", name, [*known, "all"])
    if not options.chapters or "all" in options.chapters:
        without_methods = _chapters_of(list(METHODS)) - _chapters_of(settings.methods)
        takes_all = options.chapters or settings.compared
        named += set(of_book if takes_all else chapters.BENCHMARK) - without_methods
    return [chapter for chapter in known if chapter in named]


def _is_forced(options: Namespace, chapter: str) -> bool:
    if options.force is None:
        return False
    return not options.force or "all" in options.force or chapter in options.force


def _chosen_chapters(
    options: Namespace, settings: Settings, folder: Path
) -> dict[str, ChosenChapter]:
    """Each -p goes to the chapters that have such a parameter. `device` is for the whole study."""
    given = dict(options.parameters)
    if given.get("data") and Path(str(given["data"])).expanduser().exists():
        given["data"] = _absolute(str(given["data"]))  # chapters run in another folder
    require_choice("device", given.get("device", "auto"), DEVICES)
    chosen, all_names = {}, {"device"}
    for chapter in _chapter_names(options, settings, folder):
        notebook, is_edited = notebooks.current(folder, chapter)
        names = set(notebooks.parameter_names(notebook)) - {"study"}
        parameters = {name: value for name, value in given.items() if name in names}
        chosen[chapter] = ChosenChapter(
            notebook, is_edited, parameters, _is_forced(options, chapter)
        )
        all_names |= names
    for name in given:
        require_choice("parameter", name, sorted(all_names))
    return chosen


def read_request(options: Namespace, folder: Path) -> tuple[Settings, dict[str, ChosenChapter]]:
    """The study's new settings, and the chapters to bring up to date. Nothing is written."""
    for name in options.methods or []:
        require_choice("method", name, [*METHODS, "all"])
    named = options.chapters or []
    if options.data and named and all(takes_own_data(folder, chapter) for chapter in named):
        options.parameters.setdefault("data", options.data)
        options.data = None
    settings = _existing_settings(folder)
    if options.command == "compare" or settings.compared:
        settings = comparison_settings(settings, options, folder)
    else:
        settings = _updated(settings, options)
    if options.tasks is not None:
        settings.tasks = options.tasks
    if options.profile:
        settings.profile = options.profile
    if options.seed is not None:
        settings.seed = options.seed
    return settings, _chosen_chapters(options, settings, folder)
