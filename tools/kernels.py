"""Run a notebook in a new Jupyter kernel, forked from a process that has done the slow imports.

Starting Python and importing SciPy, pandas and Matplotlib takes longer than most notebooks do.
The process that is forked runs no cell and never imports sgn_nb, so notebooks share no state.
"""

import atexit
import gc
import json
import os
import signal
import subprocess
import sys
import tempfile
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any

import nbformat
from jupyter_client.manager import AsyncKernelManager
from jupyter_client.provisioning.local_provisioner import LocalProvisioner
from nbclient import NotebookClient
from nbformat import NotebookNode

CELL_SECONDS = 300  # A cell that takes longer has hung
SHARED = (
    "ipykernel.kernelapp",
    "ipykernel.debugger",
    "ipywidgets",
    "matplotlib.pyplot",
    "matplotlib.backends.backend_agg",
    "pandas",
    "scipy.signal",
    "scipy.stats",
    "statsmodels.api",
    "numba",
)


def execute(path: Path) -> NotebookNode:
    """The notebook with new outputs. Raises `CellExecutionError` if a cell fails."""
    notebook: NotebookNode = nbformat.read(path, as_version=4)  # type: ignore[no-untyped-call]
    client = NotebookClient(
        notebook,
        timeout=CELL_SECONDS,
        record_timing=False,
        coalesce_streams=True,
        resources={"metadata": {"path": path.parent}},
    )
    # Do not imitate a front end for widgets: those messages can race with the next cell's.
    client.comm_open_handlers.clear()
    with tempfile.TemporaryDirectory() as sockets:
        if sys.platform == "linux":  # Elsewhere a fork is missing, or unsafe
            client.km = manager = AsyncKernelManager(transport="ipc", ip=f"{sockets}/kernel")
            manager.provisioner = _ForkProvisioner(parent=manager, kernel_spec=manager.kernel_spec)
        client.execute(cleanup_kc=True)
    return notebook


def warnings_of(notebook: NotebookNode) -> list[str]:
    """What the notebook wrote to its standard error."""
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    return [output.text for output in outputs if output.get("name") == "stderr"]


class _Kernel:
    """As much of `subprocess.Popen` as Jupyter needs, for a child of the fork server."""

    stdin = stdout = stderr = None

    def __init__(self, pid: int) -> None:
        self.pid = pid

    def poll(self) -> int | None:
        return None if Path(f"/proc/{self.pid}").exists() else 0

    wait = poll

    def send_signal(self, number: int) -> None:
        if self.poll() is None:
            os.kill(self.pid, number)


class _ForkProvisioner(LocalProvisioner):
    process: Any

    async def launch_kernel(self, cmd: list[str], **kwargs: Any) -> Any:
        server = _server()
        assert server.stdin and server.stdout
        request = [str(kwargs["cwd"]), cmd[cmd.index("-f") :]]
        print(json.dumps(request), file=server.stdin, flush=True)
        if not (answer := server.stdout.readline()):
            raise RuntimeError("The process that forks kernels has ended; its error is above.")
        self.process = _Kernel(int(answer))
        self.pid = self.pgid = self.process.pid
        return self.connection_info


@cache
def _server() -> "subprocess.Popen[str]":
    pipe = subprocess.PIPE
    server = subprocess.Popen([sys.executable, __file__], stdin=pipe, stdout=pipe, text=True)
    atexit.register(server.communicate)
    return server


def _serve() -> None:
    """Fork a kernel for each line of input, and print its process id."""
    sys.path[:] = [each for each in sys.path if Path(each) != Path(__file__).parent]
    os.environ["JPY_PARENT_PID"] = str(os.getpid())  # A kernel ends if this process does
    os.environ["MPLBACKEND"] = "module://matplotlib_inline.backend_inline"
    os.environ["PYDEVD_DISABLE_FILE_VALIDATION"] = "1"  # Silences a note on breakpoints
    for name in SHARED:
        import_module(name)
    sys.modules["pandas"].options.display.max_columns = 20  # Its choice when imported in a kernel
    gc.freeze()  # Or each kernel would scan, and so copy, all that it shares with this process
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)  # Kernels that end leave no zombies
    for line in sys.stdin:
        if pid := os.fork():
            print(pid, flush=True)
            continue
        folder, arguments = json.loads(line)
        os.setsid()
        os.chdir(folder)
        signal.signal(signal.SIGCHLD, signal.SIG_DFL)
        nowhere = os.open(os.devnull, os.O_RDWR)
        for stream in (sys.stdin, sys.stdout):
            os.dup2(nowhere, stream.fileno())
        sys.modules["ipykernel.kernelapp"].launch_new_instance(argv=arguments)
        return


if __name__ == "__main__":
    _serve()
