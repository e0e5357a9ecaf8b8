"""A Jupyter kernel that papermill runs one chapter after another in, so that imports load once."""

import logging
import os
import sys
import warnings
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import papermill
from jupyter_client.blocking import BlockingKernelClient
from jupyter_client.kernelspec import KernelSpec
from jupyter_client.manager import KernelManager

from eegdr_lib.engine import KEEP_MEMORY, PROGRESS

# Keeps the terminal for progress bars, and sends the kernel's own chatter to a log.
_LAUNCH = f"""
import os, sys
os.environ["{PROGRESS}"] = "%d:%d" % (os.getpid(), os.dup(2))
os.dup2(os.open(sys.argv.pop(1), os.O_WRONLY | os.O_CREAT), 2)
from ipykernel.kernelapp import launch_new_instance
launch_new_instance()
"""
_CLEAR = """
import os, sys
os.environ.update({environment!r})
if "matplotlib.pyplot" in sys.modules:
    sys.modules["matplotlib.pyplot"].close("all")
get_ipython().reset()
"""
warnings.filterwarnings("ignore", module="papermill")  # about its own file names
for _name in ("papermill", "asyncio"):  # they would repeat a failure that `execute` explains
    logging.getLogger(_name).setLevel(logging.CRITICAL)


class Kernel(KernelManager):
    """Of this very interpreter, whatever "python3" means elsewhere on the machine."""

    def __init__(self, folder: Path) -> None:
        super().__init__(client_class="jupyter_client.asynchronous.AsyncKernelClient")
        self._scratch = TemporaryDirectory()
        self._clients: list[Any] = []
        self.chatter = Path(self._scratch.name, "kernel.log")
        self.environment: dict[str, str] = {}  # for the next chapter
        launch = [sys.executable, "-c", _LAUNCH, str(self.chatter), "-f", "{connection_file}"]
        self._kernel_spec = KernelSpec(argv=[*launch, "--HistoryManager.enabled=False"])
        folder.mkdir(exist_ok=True)
        self.start_kernel(cwd=str(folder), env=KEEP_MEMORY | os.environ)

    def client(self, **options: Any) -> Any:
        self._clients.append(super().client(**options))  # papermill leaves its own open
        return self._clients[-1]

    def run(self, source: Path, target: Path, parameters: dict[str, object]) -> None:
        """Nothing that an earlier chapter defined is left."""
        client = BlockingKernelClient(parent=self)
        client.load_connection_info(self.get_connection_info())
        self._clients.append(client)
        try:
            client.start_channels(stdin=False, control=False)
            client.wait_for_ready()
            client.execute_interactive(
                _CLEAR.format(environment=self.environment), silent=True, allow_stdin=False
            )
            client.stop_channels()
            options = {"progress_bar": False, "request_save_on_cell_execute": False}
            papermill.execute_notebook(
                source, target, parameters, kernel_name="python3", km=self, **options
            )
        finally:
            while self._clients:
                self._clients.pop().stop_channels()

    def close(self) -> None:
        self.shutdown_kernel(now=True)
        self._scratch.cleanup()
