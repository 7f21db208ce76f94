"""A function called in a fresh process, so that its peak memory is its own and its torchph can be chosen."""

import os
import pickle
import re
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

ROOT = Path(__file__).parents[1]


class Time(NamedTuple):
    """Seconds. `cpu` sums over all threads."""

    wall: float
    cpu: float


class Failed(RuntimeError):
    """The function raised, or its process died."""


def timed(work: Callable[[], Any]) -> tuple[Any, Time]:
    wall, cpu = time.perf_counter(), time.process_time()
    return work(), Time(time.perf_counter() - wall, time.process_time() - cpu)


def peak_gigabytes() -> float:
    # On Linux, ru_maxrss starts from the peak of the parent process.
    if (status := Path("/proc/self/status")).exists():
        return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", status.read_text())[0]) / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def in_fresh_process(function: Callable[..., Any], *arguments: Any, library: Path = ROOT) -> Any:
    """Return `function(*arguments)`, with torchph imported from the folder `library`.

    The function must not live in the running script, which the new process does not import.
    """
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "call.pickle"
        file.write_bytes(pickle.dumps((function, arguments)))
        # -P keeps the working folder, which may hold another torchph, off the path.
        command = [sys.executable, "-P", "-m", "benchmarks.processes", str(file)]
        path = os.pathsep.join(filter(None, [str(library), str(ROOT), os.environ.get("PYTHONPATH")]))
        child = subprocess.run(command, env=os.environ | {"PYTHONPATH": path}, capture_output=True, text=True)
        if child.returncode:
            failure = Failed(
                (child.stderr.splitlines() or [f"The process ended with {child.returncode}."])[-1]
            )
            failure.add_note(child.stderr)
            raise failure
        return pickle.loads(file.read_bytes())


if __name__ == "__main__":
    call = Path(sys.argv[1])
    called, given = pickle.loads(call.read_bytes())
    call.write_bytes(pickle.dumps(called(*given)))
