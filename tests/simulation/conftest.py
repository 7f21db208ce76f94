import pytest


@pytest.fixture
def in_torch(monkeypatch):
    """Call it to keep all later runs out of the compiled loops."""
    return lambda: monkeypatch.setattr("numba.config.DISABLE_JIT", True)


@pytest.fixture
def method(request, in_torch):
    if request.param == "radau in torch":
        in_torch()
    return request.param and request.param.removesuffix(" in torch")
