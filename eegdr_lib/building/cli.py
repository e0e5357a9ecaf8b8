"""The `eegdr` command: its options, and how errors become messages.

The exit status is 0 when done, 2 if the input or a setting is wrong, and 1 for anything else.
Each subcommand imports what it needs when it runs, so that `--help` does not wait for NumPy.
"""

import argparse
import atexit
import errno
import gc
import io
import json
import re
import sys
from collections.abc import Callable, Sequence
from pathlib import Path

from eegdr_lib import __version__
from eegdr_lib.building.chapters import OF_A_COMPARISON, OF_A_STUDY, SLOW_AND_UNUSED
from eegdr_lib.core.context import GARBAGE_THRESHOLD
from eegdr_lib.core.errors import InputError, RunFailed, require_choice
from eegdr_lib.core.parsing import WORDS

_MAX_INTEGER = 2**31 - 1
# These mean that the user gave a path that cannot be used, so running again would not help.
_WRONG_PATH_ERRORS = (errno.EACCES, errno.EROFS, errno.ENOTDIR, errno.ENAMETOOLONG)


def _comma_separated(text: str) -> list[str]:
    return [name.strip() for name in text.split(",") if name.strip()]


def _at_least(lowest: int) -> Callable[[str], int]:
    def whole_number(text: str) -> int:  # argparse shows this name in its error message
        if not lowest <= int(text) <= _MAX_INTEGER:
            raise ValueError(text)
        return int(text)

    return whole_number


def _parameter_value(text: str) -> object:
    """As papermill reads it: a number, a truth value or None; otherwise text."""
    if text.lower() in WORDS:
        return WORDS[text.lower()]
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return text


def _with_negative_lists_as_values(arguments: Sequence[str]) -> list[str]:
    """argparse takes the value in `-p missing -99,999` for an option, unless a space leads it."""
    protected = list(arguments)
    for position in range(2, len(arguments)):
        if arguments[position - 2] == "-p" and re.match(r"-\.?\d", arguments[position]):
            protected[position] = f" {arguments[position]}"
    return protected


def _add_label_options(command: argparse.ArgumentParser) -> None:
    command.add_argument("--labels", metavar="FILE", help="default: labels.csv in the data")
    command.add_argument(
        "--tasks", type=_comma_separated, metavar="A,B", help="default: every label"
    )


def _add_parameter_option(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "-p", nargs=2, action="append", default=[], metavar=("NAME", "VALUE"),
        dest="parameters", help="set a notebook parameter",
    )  # fmt: skip


def _add_running_options(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--force", type=_comma_separated, nargs="?", const=[], metavar="CHAPTERS",
        help="recompute these chapters' results, stored or not; without names, all that run",
    )  # fmt: skip
    command.add_argument(
        "--seed", type=_at_least(0), metavar="N", help="default: the study's, or 42"
    )
    command.add_argument("--jobs", type=_at_least(1), metavar="N", help="default: all cores")
    command.add_argument("--scheduler", metavar="ADDRESS", help="a Dask cluster to work on")


def _add_run_options(run: argparse.ArgumentParser) -> None:
    run.add_argument("--data", metavar="PATH|eegmat", help="default: the study's, or simulated")
    _add_label_options(run)
    _add_parameter_option(run)
    run.add_argument("--out", type=Path, default=Path("study"), help="default: study")
    run.add_argument("--profile", choices=["quick", "full"], help="default: the study's, or quick")
    run.add_argument(
        "--chapters", type=_comma_separated, metavar="A,B|all",
        help=f"default: the benchmark's. Any of: {', '.join(OF_A_STUDY)}",
    )  # fmt: skip
    run.add_argument(
        "--methods", type=_comma_separated, metavar="A,B|all",
        help="added to the study's; default: all",
    )  # fmt: skip
    _add_running_options(run)


def _add_compare_options(compare: argparse.ArgumentParser) -> None:
    compare.add_argument(
        "studies", nargs="+", type=Path, metavar="STUDY", help="folders that `eegdr run` made"
    )
    compare.add_argument("--by", metavar="LABEL", help="compare the sites of one study")
    compare.add_argument("--out", type=Path, default=Path("comparison"), help="default: comparison")
    compare.add_argument(
        "--tasks", type=_comma_separated, metavar="A,B", help="default: every study's"
    )
    compare.add_argument(
        "--methods", type=_comma_separated, metavar="A,B|all",
        help="default: ctm_npe_avg, ctm_map_avg, pca_avg, bandpower_avg, specparam_avg",
    )  # fmt: skip
    _add_parameter_option(compare)
    compare.add_argument(
        "--chapters", type=_comma_separated, metavar="A,B",
        help=f"default: all. Any of: {', '.join(OF_A_COMPARISON)}",
    )  # fmt: skip
    _add_running_options(compare)
    compare.set_defaults(data=None, labels=None, profile=None)


def _parser() -> argparse.ArgumentParser:
    description = "Test brain models as dimensionality reduction on your EEG cohort, in a book."
    parser = argparse.ArgumentParser(prog="eegdr", description=description)
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)

    run = commands.add_parser("run", help="run the chapters that are out of date, and render")
    _add_run_options(run)

    compare = commands.add_parser("compare", help="make a book across studies, or across sites")
    _add_compare_options(compare)

    inspect = commands.add_parser("inspect", help="show what is understood; cleans nothing")
    inspect.add_argument("path", help="a folder of recordings, or a file or folder of spectra")
    inspect.add_argument("--json", action="store_true", help="print JSON")
    _add_label_options(inspect)
    _add_parameter_option(inspect)

    render = commands.add_parser("render", help="make HTML of a study's notebooks as they stand")
    render.add_argument("study", nargs="?", default="study", type=Path)

    apply = commands.add_parser("apply", help="place new recordings among a study's people")
    apply.add_argument("study", type=Path)
    apply.add_argument(
        "files", nargs="+", type=Path, metavar="FILE", help="recordings or spectra, or a folder"
    )
    apply.add_argument("--out", type=Path, default=Path("applied"), help="default: applied")
    apply.add_argument(
        "--labels", type=Path, metavar="FILE", help="their age and sex, to adjust the centiles"
    )
    _add_parameter_option(apply)
    return parser


def _inspect(options: argparse.Namespace) -> None:
    from eegdr_lib.data.spectra_cohort import SpectraCohort
    from eegdr_lib.study.cohort_finding import (
        COHORT_PARAMETERS,
        SPECTRA_PARAMETERS,
        cohort_from_parameters,
    )
    from eegdr_lib.study.settings import Settings

    for name in options.parameters:
        require_choice("parameter", name, COHORT_PARAMETERS)
    settings = Settings(labels=options.labels or "", tasks=options.tasks or [])
    cohort = cohort_from_parameters(settings, options.parameters, Path(options.path).expanduser())
    if isinstance(cohort, SpectraCohort):
        for name in sorted(options.parameters.keys() - SPECTRA_PARAMETERS):
            cohort.notes.append(f"`-p {name}` is ignored, as it does not apply to spectra.")
    print(json.dumps(cohort.describe(), indent=1) if options.json else cohort.summary(None))


def _dispatch(options: argparse.Namespace) -> None:
    if options.command == "render":
        from eegdr_lib.building.render import render

        print(render(options.study))
        return
    options.parameters = {name: _parameter_value(text) for name, text in options.parameters}
    if options.command == "inspect":
        _inspect(options)
    elif options.command == "apply":
        from eegdr_lib.building.apply import apply_to_recordings
        from eegdr_lib.store.devices import use_device

        use_device(options.parameters.pop("device", "auto"))
        apply_to_recordings(
            options.study, options.files, options.out, options.parameters, options.labels
        )
    else:
        gc.set_threshold(GARBAGE_THRESHOLD)
        from eegdr_lib.building.runner import run

        print(run(options))


def main(arguments: Sequence[str] | None = None) -> int:
    arguments = sys.argv[1:] if arguments is None else arguments
    options = _parser().parse_args(_with_negative_lists_as_values(arguments))
    if isinstance(sys.stdout, io.TextIOWrapper):  # a terminal that lacks a letter is no error
        sys.stdout.reconfigure(errors="backslashreplace")
    # None in `sys.modules` makes an import fail, as if the package were not installed.
    sys.modules.setdefault(SLOW_AND_UNUSED, None)  # type: ignore[arg-type]
    atexit.register(gc.freeze)  # or Python ends by searching all that is imported for garbage
    resume = "Finished work is kept: run the same command to resume."
    try:
        _dispatch(options)
    except InputError as error:
        message, status = str(error), 2
    except RunFailed as error:
        message, status = f"{error}\n{resume}", 1
    except OSError as error:
        if error.errno in _WRONG_PATH_ERRORS:
            message, status = str(error), 2
        else:
            message, status = f"{error}. {resume}", 1
    except KeyboardInterrupt:
        message, status = f"Interrupted. {resume}", 1
    else:
        return 0
    print(f"eegdr: {message}", file=sys.stderr)
    return status
