import pytest

import torchph as ph
from benchmarks.plants import PLANTS, case


@pytest.fixture(scope="session")
def duffing():
    return case(PLANTS["duffing"], 100, 0.01, 11)


@pytest.fixture(scope="session")
def duffing_model(duffing):
    return ph.identify(ph.Samples(x=duffing.x, dx=duffing.dx, u=duffing.u, y=duffing.y))
