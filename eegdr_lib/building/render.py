"""A study's notebooks, as they stand, to HTML with Jupyter Book."""

import shutil
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import yaml

from eegdr_lib import cache, storage
from eegdr_lib.building import notebooks
from eegdr_lib.building.chapters import CHAPTERS, SLOW_AND_UNUSED, SOURCES
from eegdr_lib.building.stamps import library
from eegdr_lib.engine import tell
from eegdr_lib.errors import RunFailed
from eegdr_lib.locking import locked
from eegdr_lib.settings import SETTINGS_FILE
from eegdr_lib.study import Study

_SIMULATED = "This book was built from a simulated cohort. It says nothing about real patients."


def _contents(folder: Path) -> dict:
    """The table of contents, of the chapters that are there and any notebooks of the user's."""
    toc = yaml.safe_load((SOURCES / "_toc.yml").read_text())
    own = sorted(p.stem for p in folder.glob("notebooks/[!.]*.ipynb") if p.stem not in CHAPTERS)
    extra = {"caption": "Your notebooks", "chapters": [{"file": f"notebooks/{n}"} for n in own]}
    toc["parts"].insert(-2, extra)
    for part in toc["parts"]:
        part["chapters"] = [
            {"file": page["file"]}
            for page in part["chapters"]
            if page["file"].startswith("book/") or (folder / f"{page['file']}.ipynb").exists()
        ]
    return toc | {"root": "index", "parts": [part for part in toc["parts"] if part["chapters"]]}


def _write_computed_pages(study: Study) -> None:
    """Drawing them takes seconds, so they stand until something that they may read has changed."""
    folder, stamp = study.path, study.path / "cache/pages.json"

    def state() -> str:
        read = SETTINGS_FILE, "epochs.zarr/.zattrs", "latents/*/.zattrs", "results/*.csv"
        files = [f for pattern in (*read, "book/_*.html") for f in sorted(folder.glob(pattern))]
        files += [*sorted(folder.glob("notebooks/*.ipynb")), SOURCES / "book/references.bib"]
        tables = sorted(table.name for table in folder.glob("cache/tables/*"))
        return cache.key(library(), tables, [storage.file_fingerprint(file) for file in files])

    if storage.read_json(stamp) != state():
        from eegdr_lib.building.summary import computed_pages

        for name, text in computed_pages(study).items():
            storage.write_bytes(folder / f"book/_{name}.html", text.encode())
        storage.write_json(stamp, state())


def _write_project(study: Study) -> None:
    """Make the study a Jupyter Book project. A file that the user changed is left alone."""
    folder = study.path
    config = yaml.safe_load((SOURCES / "_config.yml").read_text())
    if storage.store_attributes(folder / "epochs.zarr").get("simulated"):
        config["html"]["announcement"] = _SIMULATED
    sources = [file for file in (SOURCES / "book").rglob("*") if file.is_file()]
    files = {file.relative_to(SOURCES).as_posix(): file.read_bytes() for file in sources}
    files["index.md"] = files.pop("book/index.md")  # at the top, html/index.html is no redirect
    files["_config.yml"] = yaml.safe_dump(config, sort_keys=False).encode()
    files["_toc.yml"] = yaml.safe_dump(_contents(folder), sort_keys=False).encode()
    written = storage.read_json(folder / ".written.json", {})
    # Both the old and the new version are on record first, in case we are killed in between.
    for name, content in files.items():
        known = [*written.get(name, []), storage.fingerprint(content.hex())]
        written[name] = list(dict.fromkeys(known))
    storage.write_json(folder / ".written.json", written)
    for name, content in files.items():
        path = folder / name
        if not path.exists() or storage.fingerprint(path.read_bytes().hex()) in written[name]:
            storage.write_bytes(path, content)
    _write_computed_pages(study)


def _stage(folder: Path, stage: Path) -> None:
    """Copy the project, with this machine's paths taken out of the notebooks."""
    shutil.copytree(folder / "book", stage / "book")
    for name in ("_config.yml", "_toc.yml", "index.md"):
        shutil.copy(folder / name, stage)
    for path in folder.glob("notebooks/[!.]*.ipynb"):
        notebook = notebooks.read(path)
        notebook.metadata.pop("papermill", None)
        notebooks.point_at(notebook, "study")
        notebooks.hide_data_path(notebook)
        notebooks.write(stage / "notebooks" / path.name, notebook)


def render(path: Path) -> Path:
    """Returns html/index.html. The old book stays in place until the new one is whole."""
    study = Study(path)
    folder = study.path
    index = folder / "html/index.html"
    stamp = folder / "cache/html.json"
    with locked(folder):
        _write_project(study)
        patterns = "_*.yml", "index.md", "book/**/*.*", "notebooks/*.ipynb"
        pages = [page for pattern in patterns for page in folder.glob(pattern)]
        state = [(p.name, storage.file_fingerprint(p)) for p in sorted(pages) if p.is_file()]
        if index.exists() and storage.read_json(stamp) == cache.key(state):
            return index
        tell("rendering")
        with TemporaryDirectory() as scratch:
            _stage(folder, Path(scratch))
            launch = f"import sys; sys.modules[{SLOW_AND_UNUSED!r}] = None; "
            launch += "from jupyter_book.cli.main import main; main()"
            command = [sys.executable, "-c", launch, "build", "--quiet", scratch]
            build = subprocess.run(command, capture_output=True, text=True, check=False)
            complaints = build.stderr.replace(scratch, str(folder)).strip()
            if build.returncode:
                raise RunFailed(f"Jupyter Book could not render {folder}:\n{complaints[-2000:]}")
            if complaints:
                tell(complaints)
            with storage.atomic_directory(folder / "html") as new:
                shutil.copytree(Path(scratch, "_build/html"), new)
        storage.write_json(stamp, cache.key(state))
    return index
