"""A study's notebooks, as they stand, to HTML with Jupyter Book. A stale page says that it is."""

import shutil
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import yaml
from nbformat import NotebookNode
from nbformat.v4 import new_markdown_cell

from eegdr_lib.building import notebooks, staleness
from eegdr_lib.building.chapters import CHAPTERS, SLOW_AND_UNUSED, SOURCES
from eegdr_lib.core.errors import RunFailed
from eegdr_lib.core.progress import tell
from eegdr_lib.store.datasets import store_attributes
from eegdr_lib.store.files import atomic_directory, fingerprint, read_json, write_bytes, write_json
from eegdr_lib.store.in_use import scratch_folder
from eegdr_lib.store.locking import locked
from eegdr_lib.store.pages import PageRecord
from eegdr_lib.store.watching import note_made, watched
from eegdr_lib.study import Study
from eegdr_lib.study.preprocessing import sources_warning
from eegdr_lib.study.settings import Settings

_SIMULATED = "This book was built from a simulated cohort. It says nothing about real patients."
_SIMULATED_AMONG = "Simulated data are among those compared. They say nothing about real patients."
_OF_ONE_STUDY = ("book/recordings", "book/methods")  # computed pages that a comparison lacks
# For each citation, pybtex would search all installed packages for its plugins again.
_LAUNCH = f"""
import functools, gc, importlib.metadata, sys
gc.disable()
sys.modules[{SLOW_AND_UNUSED!r}] = None
importlib.metadata.entry_points = functools.cache(importlib.metadata.entry_points)
from jupyter_book.cli.main import main
main()
"""


class StillToCome(NamedTuple):
    """What a run has yet to make when it renders its first answer."""

    methods: list[str]
    chapters: list[str]

    def sentence(self) -> str:
        others = f"{len(self.methods)} more methods, and " if self.methods else ""
        return (
            f"This is a first answer. Still to come: {others}the chapters "
            f"{', '.join(self.chapters)}. They add scores, and may lift a warning about confounds. "
            "Reload this page when the run has ended. If it was interrupted, run eegdr again."
        )


def _contents(folder: Path, is_comparison: bool) -> dict:
    """The table of contents, of the chapters that are there and any notebooks of the user's."""
    toc = yaml.safe_load((SOURCES / "_toc.yml").read_text("utf-8"))
    users = [name for name in notebooks.chapters_in(folder) if name not in CHAPTERS]
    pages = [{"file": f"notebooks/{name}"} for name in users]
    toc["parts"].insert(-2, {"caption": "Your notebooks", "chapters": pages})  # before the manual

    def is_there(file: str) -> bool:
        if file.startswith("book/"):
            return not (is_comparison and file in _OF_ONE_STUDY)
        return (folder / f"{file}.ipynb").exists()

    for part in toc["parts"]:
        part["chapters"] = [
            {key: page[key] for key in ("file", "sections") if key in page}
            for page in part["chapters"]
            if is_there(page["file"])
        ]
    return toc | {"root": "index", "parts": [part for part in toc["parts"] if part["chapters"]]}


def _write_computed_pages(study: Study, stale: dict[str, str], to_come: StillToCome | None) -> None:
    """The parts of the book that are drawn from the study's tables, and not by a notebook."""
    warnings = [sources_warning(study)]
    if to_come:
        warnings.append(to_come.sentence())
    elif stale:
        warnings.append(
            f"These chapters are out of date: {', '.join(stale)}. What is taken from them here may "
            "be too. Run eegdr again to renew them."
        )
    warnings = [warning for warning in warnings if warning]
    parameters = vars(study.settings) | {"location": None}
    record = PageRecord(study, ".computed")
    if record.is_current(warnings, parameters):
        return
    # These load Matplotlib.
    from eegdr_lib.building.comparison_page import comparison_pages
    from eegdr_lib.building.summary import computed_pages

    make_pages = comparison_pages if study.settings.compared else computed_pages
    with watched(study.path) as usage:
        for name, text in make_pages(study, warnings).items():
            write_bytes(study.path / f"book/_{name}.html", text.encode())
    record.save(warnings, parameters, usage)


def _write_project(folder: Path) -> None:
    """Make the study a Jupyter Book project. A file that the user changed is left alone."""
    is_comparison = bool(Settings.load(folder).compared)
    config = yaml.safe_load((SOURCES / "_config.yml").read_text("utf-8"))
    if store_attributes(folder / "epochs.zarr").get("simulated"):
        config["html"]["announcement"] = _SIMULATED_AMONG if is_comparison else _SIMULATED
    sources = [file for file in (SOURCES / "book").rglob("[!.]*") if file.is_file()]
    files = {file.relative_to(SOURCES).as_posix(): file.read_bytes() for file in sources}
    of_study, of_comparison = files.pop("book/index.md"), files.pop("book/comparison-index.md")
    # At the top, so that html/index.html is no redirect.
    files["index.md"] = of_comparison if is_comparison else of_study
    files["_config.yml"] = yaml.safe_dump(config, sort_keys=False).encode()
    files["_toc.yml"] = yaml.safe_dump(_contents(folder, is_comparison), sort_keys=False).encode()
    written = read_json(folder / ".written.json", {})
    # Both the old and the new version are on record first, in case we are killed in between.
    for name, content in files.items():
        known = [*written.get(name, []), fingerprint(content.hex())]
        written[name] = list(dict.fromkeys(known))
    write_json(folder / ".written.json", written)
    for name, content in files.items():
        path = folder / name
        if not path.exists() or fingerprint(path.read_bytes().hex()) in written[name]:
            write_bytes(path, content)


def _add_warning(notebook: NotebookNode, reason: str) -> None:
    """Below the title, which must stay the first thing on the page."""
    from eegdr_lib.page.wording import sentence

    template = "**This page is out of date**, as {reason}. Run the chapter again to renew it."
    text = sentence(template, reason=reason.replace("`", "")).strip()
    block = f'<div class="eegdr eegdr-warning tex2jax_ignore mathjax_ignore">{text}</div>'
    first = notebook.cells[0] if notebook.cells else None
    if first and first.cell_type == "markdown" and first.source.startswith("# "):
        title, _, rest = first.source.partition("\n")
        first.source = f"{title}\n\n{block}\n\n{rest}"
    else:
        notebook.cells.insert(0, new_markdown_cell(block))


def _stage(folder: Path, stage: Path, stale: dict[str, str]) -> None:
    """Copy the project, with this machine's paths taken out of the notebooks."""
    shutil.copytree(folder / "book", stage / "book")
    for name in ("_config.yml", "_toc.yml", "index.md"):
        shutil.copy(folder / name, stage)
    for chapter in notebooks.chapters_in(folder):
        notebook = notebooks.read(notebooks.path_of(folder, chapter))
        notebook.metadata.pop("papermill", None)
        notebooks.point_at(notebook, "study")
        notebooks.hide_data_path(notebook)
        for cell in notebook.cells:
            if "outputs" in cell:  # warnings are for the author, and name files
                cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
        if chapter in stale:
            _add_warning(notebook, stale[chapter])
        notebooks.write(notebooks.path_of(stage, chapter), notebook)


def _build(folder: Path, stage: Path) -> None:
    """The old book stays in place until the new one is whole."""
    command = [sys.executable, "-X", "utf8", "-c", _LAUNCH, "build", "--quiet", str(stage)]
    build = subprocess.run(
        command, capture_output=True, encoding="utf-8", errors="replace", check=False
    )
    complaints = build.stderr.replace(str(stage), str(folder)).strip()
    if build.returncode:
        raise RunFailed(f"Jupyter Book could not render {folder}:\n{complaints[-2000:]}")
    if complaints:
        tell(complaints)
    with atomic_directory(folder / "html") as new:
        shutil.copytree(stage / "_build/html", new)


def render(
    path: Path, stale: dict[str, str] | None = None, to_come: StillToCome | None = None
) -> Path:
    """Returns html/index.html. `stale` is `staleness.stale_chapters`, if the caller has that."""
    study = Study(path)
    folder = study.path
    index = folder / "html/index.html"
    with locked(folder):
        if stale is None:
            stale = staleness.stale_chapters(study)
            staleness.point_out(study, stale)
        _write_project(folder)
        _write_computed_pages(study, stale, to_come)
        record = PageRecord(study, ".html")
        if record.is_current(stale, {}):
            return index
        tell("rendering")
        with scratch_folder() as stage:
            with watched(folder) as usage:
                _stage(folder, stage, stale)
                for page in ["index", *(f"notebooks/{c}" for c in notebooks.chapters_in(folder))]:
                    note_made(folder / f"html/{page}.html")
            _build(folder, stage)
        record.save(stale, {}, usage)
    return index
