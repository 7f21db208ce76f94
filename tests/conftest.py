import gc
import os
import signal

import pytest

# Test workers share the cores, and threaded BLAS calls on small matrices only fight over them.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(variable, "1")


def pytest_sessionstart():
    """The garbage collector would walk through torch's, SciPy's and Lightning's objects again and again."""
    gc.set_threshold(50_000)


def pytest_collection_finish():
    gc.freeze()


@pytest.fixture
def interruptible():
    """Let Ctrl-C raise, even in a shell's background job, which starts with that signal ignored."""
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, handler)


@pytest.fixture
def rng():
    # NumPy reads the thread counts above when it is first imported.
    import numpy as np

    return np.random.default_rng(0)
