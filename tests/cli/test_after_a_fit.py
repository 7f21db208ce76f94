"""The commands that take a fitted model further: identify --start, check and next-experiment."""

import shlex
import shutil

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import torchph as ph
from torchph.cli import main
from torchph.cli.reading import read_log_for

EQUATIONS = """
states: [flux]
inputs: [voltage]
H: flux^2/(2*L)
J: [[0]]
R: [r]
G: [1]
sensors: {current: flux/L}
constants: {L: 0.05, r: 3}
units: {t: s, voltage: V, current: A}
"""
L, DT = 0.02, 0.005


def coil(path, seed, r=1.2, u=None):
    """Write a noisy log of a coil, in other units than its equations'."""
    rng, fade = np.random.default_rng(seed), np.exp(-r / L * DT)
    u = rng.uniform(-2, 2, 20).repeat(10) if u is None else u
    current = lfilter([0, (1 - fade) / r], [1, -fade], u) + 0.005 * rng.normal(size=len(u))
    columns = {"current (mA)": 1e3 * current, "t (ms)": 1e3 * DT * np.arange(len(u)), "voltage (V)": u}
    pd.DataFrame(columns).to_csv(path, index=False)


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder := tmp_path_factory.mktemp("coil"))
        patch.setattr("torchph.report.page._figures", lambda *_: ())
        (folder / "coil.yaml").write_text(EQUATIONS)
        coil("log.csv", 0)
        ph.fit(model := ph.from_equations("coil.yaml"), read_log_for(model, "log.csv", None, None))
        (folder / "out").mkdir()
        ph.save(model, "out/model.safetensors")
    return folder


@pytest.fixture
def torchph(fitted, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(shutil.copytree(fitted, tmp_path / "work"))
    monkeypatch.setattr("torchph.report.page._figures", lambda *_: ())

    def run(line, status=0):
        try:
            code = main(shlex.split(line))
        except SystemExit as stop:
            code = stop.code
        printed = capsys.readouterr()
        assert code == status, printed.err
        return printed.out + printed.err

    return run


def test_a_changed_rig_has_its_own_status_and_updates_the_model(torchph):
    coil("same.csv", 1), coil("warm.csv", 2, r=1.32)
    assert "has not changed" in torchph("check out same.csv")
    assert torchph("check out warm.csv", 3).splitlines()[1].startswith("  r: from 1.2")
