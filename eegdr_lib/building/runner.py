"""`eegdr run`: check the input, give a first answer, run what is out of date, and render.

`eegdr compare` does the same for a comparison, which has other checks and no first answer.
"""

import os
import sys
import time
from argparse import Namespace
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from eegdr_lib.building import compiling, first_answer, notebooks, staleness
from eegdr_lib.building.comparing import GROUND, check_comparison, parameters_to_renew_ground
from eegdr_lib.building.estimate import estimate
from eegdr_lib.building.first_answer import FIRST_ANSWER
from eegdr_lib.building.lanes import Job, run_in_lanes
from eegdr_lib.building.left_out import lacking_for_run, left_out_sentences, why_left_out
from eegdr_lib.building.render import StillToCome, render
from eegdr_lib.building.request import ChosenChapter, read_request, takes_own_data
from eegdr_lib.core import workers
from eegdr_lib.core.context import changed_context
from eegdr_lib.core.errors import InputError
from eegdr_lib.core.progress import tell
from eegdr_lib.data.cohort import Cohort
from eegdr_lib.data.sources import changed_sources, epochs_fingerprint
from eegdr_lib.methods.registry import GROUPS, METHODS
from eegdr_lib.store.devices import remember_request, remembered_request, use_study
from eegdr_lib.store.files import disk_time
from eegdr_lib.store.locking import locked
from eegdr_lib.store.pages import PageRecord
from eegdr_lib.store.snapshots import listed
from eegdr_lib.study import Study
from eegdr_lib.study.cohort_finding import cohort_from_parameters
from eegdr_lib.study.latents import stored_records
from eegdr_lib.study.settings import Settings

if TYPE_CHECKING:
    from eegdr_lib.building.kernel import Kernel


def _check_cohort(settings: Settings, folder: Path, preprocessing: ChosenChapter) -> Cohort | None:
    """The checks of `eegdr inspect`, before anything is written."""
    if not settings.data:
        if settings.labels:
            raise InputError("--labels needs --data: the simulated cohort has its own labels.")
        return None
    cohort = cohort_from_parameters(settings, preprocessing.parameters, study=folder)
    if not preprocessing.is_edited:  # an edited notebook may ask for other channels
        cohort.require_usable()
    tell(cohort.summary())
    return cohort


def _require_same_cohort(settings: Settings, folder: Path) -> None:
    before = Settings.load(folder)
    if any(
        getattr(before, name) != getattr(settings, name) for name in ("data", "labels", "tasks")
    ):
        raise InputError("The data, labels or tasks changed. Run `preprocessing` first.")


def _renewed_preprocessing(settings: Settings, folder: Path) -> dict[str, ChosenChapter]:
    """The chapter `preprocessing` as it last ran, if labels or recordings may have changed."""
    changed = changed_sources(folder)
    is_unknown = changed is None and bool(settings.data) and Path(settings.data).exists()
    if not (changed or is_unknown):
        return {}
    last_run = PageRecord(Study(folder), "preprocessing").stored
    path = notebooks.path_of(folder, "preprocessing")
    if last_run.get("epochs") == epochs_fingerprint(folder) and path.exists():
        parameters = notebooks.injected_parameters(notebooks.read(path))
        notebook, is_edited = notebooks.current(folder, "preprocessing")
        return {"preprocessing": ChosenChapter(notebook, is_edited, parameters)}
    if changed:  # the epochs were made by hand, with settings that running the chapter would lose
        raise InputError(
            f"{listed(changed)} changed since the epochs of {folder} were made. Run "
            "`preprocessing` again, as you did then, or add it to --chapters."
        )
    return {}


def _with_common_ground(
    settings: Settings, folder: Path, chosen: dict[str, ChosenChapter]
) -> dict[str, ChosenChapter]:
    """A comparison's chapters, led by the one that makes its epochs if those are behind."""
    if GROUND not in chosen:
        parameters = parameters_to_renew_ground(settings, folder)
        if parameters is None:
            return chosen
        notebook, is_edited = notebooks.current(folder, GROUND)
        chosen = {GROUND: ChosenChapter(notebook, is_edited, parameters)} | chosen
    check_comparison(settings, folder, chosen[GROUND].parameters, chosen[GROUND].is_edited)
    return chosen


def _settle_device(folder: Path, requested: str | None) -> None:
    """Every step asks the study where to compute, also one that has no parameter `device`."""
    use_study(folder)
    if requested:
        remember_request(folder, requested)
    elif (device := remembered_request(folder)) != "auto":
        tell(f"The study's device is {device}, until you give -p device auto.")


def _start_workers(folder: Path) -> str:
    """Once for all chapters, so that each need not wait for its own to import and compile."""
    if workers.available_cores() == 1 or os.environ.get(workers.SCHEDULER):
        return ""
    sys.path.append(str(folder / "notebooks"))  # workers import what the notebooks can
    address = workers.local_cluster(workers.available_cores())
    sys.path.pop()
    return address


def _has_nothing_to_compare(study: Study, chapter: str) -> bool:
    """Whether it is the results chapter of a group of methods that the study does not have."""
    group = chapter.removeprefix("results_")
    if group not in GROUPS or study.methods(group):
        return False
    is_expected = any(METHODS[name].group == group for name in study.settings.methods)
    return not is_expected and bool(study.methods())


def _point_out_left_out(study: Study) -> None:
    sentences = left_out_sentences(study)
    if sentences and study.settings.methods and not any(map(study.wants, study.settings.methods)):
        raise InputError(f"No method remains: name others in --methods. {' '.join(sentences)}")
    for sentence in sentences:
        tell(sentence)
    staleness.discard_left_out_pages(study)


class _Planner:
    """Decides for each chapter, when its turn comes, whether it must run."""

    def __init__(
        self, folder: Path, chosen: dict[str, ChosenChapter], cohort: Cohort | None
    ) -> None:
        self.folder = folder
        self.chosen = chosen
        self.cohort = cohort
        self.started = disk_time(folder)
        self.has_estimated = False
        self.compilations: list[Iterator] = []  # kept, so that the workers go on with them

    def __call__(self, chapter: str) -> Job | None:
        study = Study(self.folder)
        if chapter == FIRST_ANSWER:
            _point_out_left_out(study)
            return self._plan_first_answer(study)
        if reason := why_left_out(study, chapter):
            tell(f"{chapter}: left out, as {reason}")
            return None
        chosen = self.chosen[chapter]
        chosen.adapt(chapter, lacking_for_run(study, chapter))
        if _has_nothing_to_compare(study, chapter):
            tell(f"{chapter}: skipped, as the study has no method of this group")
            return None
        reasons: list[str] | None = ["it is forced"]
        if not chosen.is_forced:
            reasons = staleness.reasons_to_run(study, chapter, chosen.notebook, chosen.parameters)
        if reasons is None:
            tell(f"{chapter}: up to date")
            return None
        self._estimate_once(study)
        context = self._context(chosen)
        will_fit = "measured" in self.chosen and not (self.folder / "latents").exists()
        if chapter == "preprocessing" and will_fit:
            self._compile_meanwhile(compiling.measured_fit)
        return partial(self._run, chapter, reasons, context)

    def _compile_meanwhile(self, *jobs: Callable[[], None]) -> None:
        if _start_workers(self.folder):
            self.compilations.append(compiling.begin_compiling(*jobs))

    def _context(self, chosen: ChosenChapter) -> dict:
        """Every field is set, so that none is left from the kernel's last chapter."""
        return {
            "force_before": self.started if chosen.is_forced else 0,
            "local_cluster": _start_workers(self.folder),
            "study": str(self.folder),
            "device": "auto",
            "first_methods": "",
        }

    def _plan_first_answer(self, study: Study) -> Job | None:
        if not first_answer.is_worth_making(study, self.chosen):
            return None
        self._estimate_once(study)
        methods = ",".join(first_answer.first_methods(study))
        excerpts = first_answer.first_cells(self.chosen)
        contexts = {name: self._context(excerpt) for name, excerpt in excerpts.items()}

        def run_excerpts(kernel: "Kernel") -> None:
            tell(f"{FIRST_ANSWER}: with {methods}")
            for name, excerpt in excerpts.items():
                context = contexts[name] | {"first_methods": methods}
                notebooks.point_at(excerpt.notebook, str(self.folder))
                notebooks.run_copy(
                    self.folder, name, excerpt.notebook, excerpt.parameters, kernel, context
                )

        return run_excerpts

    def show_first_answer(self, finished: str) -> None:
        if finished != FIRST_ANSWER:
            return
        study = Study(self.folder)
        self._compile_meanwhile(compiling.shape_fits, compiling.evaluation)
        stale = staleness.stale_chapters(study)
        methods = first_answer.first_methods(study)
        to_come = StillToCome(
            methods=[
                name for name in study.settings.methods if study.wants(name) and name not in methods
            ],
            chapters=[
                name
                for name in self.chosen
                if name != "preprocessing" and not why_left_out(study, name)
            ],
        )
        with changed_context(first_methods=",".join(methods)):
            page = render(self.folder, stale, to_come)
        tell(f"The first page can be read now, while the rest is made: {page}")

    def _estimate_once(self, study: Study) -> None:
        is_long = study.settings.profile == "full" and not study.settings.compared
        if is_long and not self.has_estimated:
            self.has_estimated = True
            parameters = {chapter: chosen.parameters for chapter, chosen in self.chosen.items()}
            if sentence := estimate(study, self.cohort, parameters):
                tell(sentence)

    def _run(self, chapter: str, reasons: list[str], context: dict, kernel: "Kernel") -> None:
        chosen = self.chosen[chapter]
        how = " as you edited it" if chosen.is_edited else ""
        because = f", because {' and '.join(reasons)}" if reasons else ""
        tell(f"{chapter}: running{how}{because}")
        started = time.monotonic()
        page, usage = notebooks.execute(
            self.folder, chapter, chosen.notebook, chosen.parameters, kernel, context
        )
        PageRecord(Study(self.folder), chapter).save(
            notebooks.text_fingerprint(chosen.notebook),
            chosen.parameters,
            usage,
            outputs=notebooks.outputs_fingerprint(page),
            epochs=epochs_fingerprint(self.folder),
        )
        tell(f"{chapter}: done in {time.monotonic() - started:.0f} s")


def _point_out_dropped_methods(study: Study) -> None:
    users_methods = stored_records(study.path).keys() - METHODS.keys()
    if users_methods:
        for name in sorted(users_methods - set(study.methods())):
            tell(f"{name} is left out, as the epochs or folds have changed since: add it again")


def run(options: Namespace) -> Path:
    """Returns the book's first page."""
    folder = options.out.expanduser().resolve()
    settings, chosen = read_request(options, folder)
    if settings.compared:
        chosen = _with_common_ground(settings, folder, chosen)
    elif "preprocessing" not in chosen and (folder / "epochs.zarr").exists():
        _require_same_cohort(settings, folder)
        if not all(takes_own_data(folder, chapter) for chapter in chosen):
            chosen = _renewed_preprocessing(settings, folder) | chosen
    cohort = None
    if "preprocessing" in chosen:
        cohort = _check_cohort(settings, folder, chosen["preprocessing"])
    if options.scheduler:
        workers.connect(options.scheduler)
        os.environ[workers.SCHEDULER] = options.scheduler
    if options.jobs:
        os.environ[workers.JOBS] = str(options.jobs)
    os.environ.update(workers.ONE_THREAD)

    folder.mkdir(parents=True, exist_ok=True)
    with locked(folder):
        settings.location = str(folder)
        settings.save(folder)
        _settle_device(folder, options.parameters.get("device"))
        unedited = {name for name, chapter in chosen.items() if not chapter.is_edited}
        order = list(chosen)
        if not settings.compared:
            order.insert(1 if "preprocessing" in chosen else 0, FIRST_ANSWER)
        planner = _Planner(folder, chosen, cohort)
        run_in_lanes(
            folder,
            order,
            unedited | {FIRST_ANSWER},
            workers.available_cores(),
            planner,
            reuse=settings.profile != "full",
            when_done=planner.show_first_answer,
        )
        study = Study(folder)
        for chapter in notebooks.chapters_in(folder):
            if PageRecord(study, chapter).stored:  # else the user chose where it points
                notebooks.follow_move(folder, chapter)
        stale = staleness.stale_chapters(study)
        staleness.point_out(study, stale)
        _point_out_dropped_methods(study)
        return render(folder, stale)
