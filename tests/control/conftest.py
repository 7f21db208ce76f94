import pytest

from benchmarks import composition


@pytest.fixture(scope="session")
def identified_pendulum():
    """The model from 200 noisy samples, and its case. Tests must not change it."""
    return composition.identified(composition.LEFT, 200, 0)
