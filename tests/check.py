"""Every check of the project, on any system. Run it with the Python of .venv."""

import os
import subprocess
import sys
import sysconfig
from pathlib import Path

SCRIPTS = Path(sysconfig.get_path("scripts"))
QUICK_CHECKS = [
    [SCRIPTS / "ruff", "check", "."],
    [SCRIPTS / "ruff", "format", "--check", "."],
    [SCRIPTS / "lint-imports"],
    [sys.executable, "-m", "compileall", "-q", "eegdr_lib"],
]
# Side by side. Three processes on two cores, since tests of kernels and workers spend time waiting.
SLOW_CHECKS = [
    [SCRIPTS / "mypy"],
    [SCRIPTS / "pytest", "-p", "xdist", "-n", "3", "--dist", "loadgroup"],
]


def start(command: list) -> subprocess.Popen:
    print(Path(command[0]).name, *command[1:], flush=True)
    environment = os.environ | {"PYTHONUTF8": "1"}  # the tests read the manual, which is UTF-8
    # pytest would rewrite all of each package that offers a plugin, as zarr does.
    environment["PYTEST_DISABLE_PLUGIN_AUTOLOAD"] = "1"
    return subprocess.Popen(command, cwd=Path(__file__).parents[1], env=environment)


def main() -> None:
    for command in QUICK_CHECKS:
        if status := start(command).wait():
            sys.exit(status)
    running = [start(command) for command in SLOW_CHECKS]
    statuses = [check.wait() for check in running]
    sys.exit(1 if any(statuses) else 0)


if __name__ == "__main__":
    main()
