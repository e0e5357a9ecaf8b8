"""`eegdr run` in the test's own process, which spares the imports of a command and of its kernels.

A chapter's cells are executed in order, and what they print or show becomes the last cell's output.
Figures are made, but not drawn. Nothing is rendered. All else is as in the command.
"""

import contextlib
import io
import json
import os
import subprocess
import sys
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import nbformat
import pytest

from eegdr_lib.building import cli, kernel, runner
from eegdr_lib.building.chapters import SLOW_AND_UNUSED
from eegdr_lib.core.context import changed_context
from eegdr_lib.store.installed import is_within
from eegdr_lib.store.watching import watched


def _forget_modules_in(folder, names):
    """As a new kernel would."""
    for name in names:
        file = getattr(sys.modules[name], "__dict__", {}).get("__file__")
        if is_within(file or "", [str(folder)]):
            del sys.modules[name]


def _inject(notebook, parameters):
    """As papermill does: after the cell of parameters."""
    tags = [cell.metadata.get("tags", []) for cell in notebook.cells]
    position = next((n + 1 for n, names in enumerate(tags) if "parameters" in names), 0)
    source = "\n".join(f"{name} = {value!r}" for name, value in parameters.items())
    cell = nbformat.v4.new_code_cell(source, metadata={"tags": ["injected-parameters"]})
    notebook.cells.insert(position, cell)


class KernelInThisProcess:
    def __init__(self, study):
        self.study = study
        (study / "notebooks").mkdir(exist_ok=True)

    def run(self, source, target, parameters, context):
        notebook = nbformat.read(source, 4)
        _inject(notebook, parameters)
        cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
        scope = {"__name__": "__main__"}
        imported_before = set(sys.modules)
        with (
            pytest.MonkeyPatch.context() as patched,
            changed_context(**context),
            plt.rc_context(),
            warnings.catch_warnings(action="ignore"),
            contextlib.redirect_stdout(io.StringIO()) as printed,
        ):
            patched.chdir(self.study / "notebooks")
            patched.syspath_prepend(self.study / "notebooks")
            patched.setattr(sys, "dont_write_bytecode", True)  # it goes by whole seconds
            patched.setattr("IPython.display.HTML.__repr__", lambda shown: shown.data)
            try:
                with watched(self.study) as usage:
                    for cell in cells:
                        exec(cell.source, scope)
            finally:
                plt.close("all")
                _forget_modules_in(self.study, set(sys.modules) - imported_before)
        for cell in cells:
            cell.update(outputs=[], execution_count=1)
        cells[-1].outputs = [nbformat.v4.new_output("stream", text=printed.getvalue())]
        notebook.metadata["papermill"] = {}
        nbformat.write(notebook, target)
        return usage

    def close(self):
        pass


def run_here(*arguments, statuses=(0,), render=lambda *_: "", real_kernel=False):
    """Returns what the command said. With `real_kernel`, only the command's imports are spared."""
    with (
        pytest.MonkeyPatch.context() as patched,
        changed_context(study="", device="auto"),
        contextlib.redirect_stderr(io.StringIO()) as said,
    ):
        if not real_kernel:
            patched.setattr(kernel, "Kernel", KernelInThisProcess)
        patched.setattr(runner, "render", render)
        status = cli.main([str(argument) for argument in arguments])
    assert status in statuses, said.getvalue()
    return said.getvalue()


def in_checkout(checkout, code, *arguments):
    """Run code in one new process, whose library is the one in `checkout`.

    The code has `run_here` and `arguments`. What it assigns to `result` is returned.
    """
    start = "import gc, json, sys; gc.disable(); arguments = sys.argv[1:]"
    start += f"; sys.modules[{SLOW_AND_UNUSED!r}] = None; from without_kernel import run_here"
    lines = start, code, "print(json.dumps(result)); gc.freeze()"
    folders = os.pathsep.join(map(str, [checkout, Path(__file__).parent]))
    command = [sys.executable, "-c", "\n".join(lines), *map(str, arguments)]
    environment = os.environ | {"PYTHONPATH": folders}
    return json.loads(subprocess.check_output(command, cwd=checkout, env=environment))


def run_in_checkout(checkout, *arguments):
    """`run_here`, with the library in `checkout`."""
    return in_checkout(checkout, "result = run_here(*arguments)", *arguments)
