"""Ending workers together with the programs that they started, also if the run is killed.

Each worker writes its process number in a file of the run's folder. Run as a script, this file
waits for the user's process to end, and then ends them. It imports nothing of the package.
"""

import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil


def end_worker(pid_file: Path) -> None:
    """Kill a worker, its descendants, and the orphans left in its process group."""
    try:
        pid = int(pid_file.read_text())
        pid_file.unlink()
    except (OSError, ValueError):  # it has not got so far
        return
    family = []
    with suppress(psutil.Error):
        worker = psutil.Process(pid)
        worker.suspend()  # so that it starts nothing more
        family = [worker, *worker.children(recursive=True)]
    for process in family:
        with suppress(psutil.Error):
            process.kill()
    if hasattr(os, "killpg"):
        with suppress(OSError):
            os.killpg(pid, signal.SIGKILL)


@contextmanager
def watched_folder() -> Iterator[str]:
    """Yield a temporary folder. However this process ends, it is removed and its workers end."""
    with tempfile.TemporaryDirectory(prefix="pymc_rb-", ignore_cleanup_errors=True) as folder:
        # In a session of its own, it is out of reach of a signal to the whole process group.
        command = [sys.executable, "-P", __file__, folder, str(os.getpid())]
        with subprocess.Popen(command, stdout=subprocess.DEVNULL, start_new_session=True) as reaper:
            try:
                yield folder
            finally:
                reaper.kill()


if __name__ == "__main__":
    with suppress(psutil.NoSuchProcess):
        _owner = psutil.Process(int(sys.argv[2]))
        while _owner.is_running() and _owner.status() != psutil.STATUS_ZOMBIE:
            time.sleep(0.2)
    for _file in Path(sys.argv[1]).glob("worker-*"):
        end_worker(_file)
    shutil.rmtree(sys.argv[1], ignore_errors=True)
