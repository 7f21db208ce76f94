"""The commands that take a fitted model further: identify --start, check and next-experiment."""

import json
import shlex
import shutil

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import torchph as ph
from torchph.cli import main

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
        assert main(shlex.split("identify log.csv --start coil.yaml --out out")) == 0
    return folder


@pytest.fixture
def torchph(torchph, fitted, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(fitted, tmp_path / "work"))
    monkeypatch.setattr("torchph.report.page._figures", lambda *_: ())

    def run(line, status=0):
        printed = torchph(line, status)
        return printed.out + printed.err

    return run


def test_equations_get_their_constants_from_a_log_with_no_other_option(fitted):
    constants = json.loads((fitted / "out/scores.json").read_text())["constants"]
    assert {name: own["value"] for name, own in constants.items()} == pytest.approx(
        {"L": L, "r": 1.2}, rel=0.01
    )
    assert abs(constants["r"]["value"] - 1.2) < 4 * constants["r"]["std"] < 0.01
    page = (fitted / "out/report.html").read_text("utf-8")
    assert "Energy (J)" in page and "1.2 Ω × current²" in page


def test_a_changed_rig_has_its_own_status_and_updates_the_model(torchph):
    coil("same.csv", 1), coil("warm.csv", 2, r=1.32)
    assert "has not changed" in torchph("check out same.csv")
    assert torchph("check out warm.csv", 3).splitlines()[1].startswith("  r: from 1.2")
    assert "r: from 3 to" in torchph("check coil.yaml same.csv", 3)
    assert "is an input" in torchph("identify warm.csv --start out --out out", 1)
    torchph("identify warm.csv --start out --input voltage --sensor current --out new")
    assert ph.load("new/model.safetensors").constants["r"] == pytest.approx(1.32, rel=0.01)


def test_the_next_experiment_keeps_its_limits_and_can_be_simulated(torchph, monkeypatch):
    monkeypatch.setattr("torchph.design.experiment._TRIALS", (8, 8))
    line = "next-experiment out --rows 60 --out next.csv"
    assert "Give --dt" in torchph(f"{line} --limit voltage=-1:2", 1)
    assert "inputs are: voltage" in torchph(f"{line} --dt {DT} --limit volts=-1:2", 1)
    assert "LOW:HIGH" in torchph(f"{line} --dt {DT} --limit voltage=2:-1", 2)
    preview = torchph(f"{line} --dt {DT} --limit voltage=-1:2").splitlines()[-1]
    t, u = pd.read_csv("next.csv")[["t (s)", "voltage (V)"]].to_numpy().T
    assert t == pytest.approx(DT * np.arange(60)) and -1 <= u.min() < u.max() <= 2
    torchph(preview.replace("torchph", ""))
    fade = np.exp(-1.2 / L * DT)
    current = lfilter([0, (1 - fade) / 1.2], [1, -fade], u)
    assert pd.read_csv("run.csv")["current"].to_numpy() == pytest.approx(current, abs=0.01)
