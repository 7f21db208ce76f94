import os
import signal

import pytest

# Test workers share the cores, and threaded BLAS calls on small matrices only fight over them.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(variable, "1")


@pytest.fixture
def interruptible():
    """Let Ctrl-C raise, even in a shell's background job, which starts with that signal ignored."""
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, handler)
