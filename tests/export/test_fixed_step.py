import re
import subprocess

import numpy as np
import pytest
from scipy.linalg import expm

import torchph as ph
from benchmarks.exported import COMPILER, STRICT, disagreement, simulated
from torchph.export.c_code import c_files

J = np.array([[0, 1, 0], [-1, 0, 0.5], [0, -0.5, 0]])
G = np.array([[0, 0], [1, 0], [0, 1.0]])
U = np.random.default_rng(0).uniform(-0.5, 0.5, (40, 2))


def linear(stiffness=1.0, **options):
    H, R = np.diag([1, 1, stiffness]), np.diag([0, 0.2, 1])
    model = ph.PortHamiltonian(3, 2, H=H, J=J, R=R, G=G, sensor=[[1, 0, 0, 2, -1]], **options)
    model.output_offset += 3
    return model, (J - R) @ H


@pytest.mark.parametrize(
    ("stiffness", "delay", "hold", "single"),
    [(1, [0, 0.25], "zero", False), (1, [0.3, 0.07], "linear", True), (1e7, [0.13, 0.25], "linear", False)],
)
def test_fixed_steps_with_delays_follow_simulate(compiled, stiffness, delay, hold, single):
    model, x0 = linear(stiffness, delay=delay)[0], [1, -1, 0.5 / stiffness]
    found = compiled(model, dt=0.1, single=single).run(x0, U, ramps=hold == "linear")
    assert disagreement([found], [simulated(model, x0, 0.1 * np.arange(40), U, hold)]) < 2e-5
    header = c_files(model, dt=0.1)["model.h"]
    assert ("RODAS" in header) == (stiffness > 1)


@pytest.mark.parametrize(("name", "dt"), [("spring", 0.5), ("friction", 0.1), ("polynomial", 0.1)])
def test_the_header_states_the_error_of_a_step_and_the_size_of_a_run(
    build, compiled, points, tmp_path, name, dt
):
    code, (states, commands) = compiled(model := build(name), dt=dt), points(model)
    header = re.sub(r"\n \*", "", (tmp_path / "model.h").read_text())
    # A slow mass reverses within the step, which is where friction is sharp.
    states[:8, 1] /= 50
    pairs = [(x, 0.3 * np.array([u, u])) for x, u in zip(states, commands, strict=True)]
    misses = [code.run(x, u)[1, :2] - simulated(model, x, [0, dt], u, "zero")[1, :2] for x, u in pairs]
    stated = float(re.search(r"at most (\S+) of a state", header)[1])
    assert stated / 1000 < np.abs(misses / states.std(0)).max() < 3 * stated <= 3e-3
    run, observer = re.search(r"a model_run takes (\d+) bytes, and a model_observer (\d+)", header).groups()
    same = f"sizeof(model_run) == {run} && sizeof(model_observer) == {observer}"
    (tmp_path / "size.c").write_text(f'#include "model.h"\nchar same[{same} ? 1 : -1];\n')
    subprocess.run([COMPILER, *STRICT, "-fsyntax-only", "size.c"], cwd=tmp_path, check=True)


def test_a_step_that_is_too_coarse_is_refused_with_one_that_would_do():
    lossless = ph.PortHamiltonian(2, H=np.eye(2), J=J[:2, :2], R=np.zeros((2, 2)))
    with pytest.raises(ValueError, match="too coarse") as refusal:
        c_files(lossless, dt=1e9)
    advised = float(re.search(r"A step of (\S+) would do", str(refusal.value))[1])
    assert 1 <= advised < 100 and c_files(lossless, dt=advised)


def test_single_precision_has_no_double_and_keeps_small_changes(compiled, tmp_path):
    # Each change is a tenth of the spacing of floats near 300.
    tank = ph.PortHamiltonian(1, 1, H=[[1.0]], J=[[0.0]], R=[[0.0]], G=[[1.0]])
    code = compiled(tank, options=["-O2", "-ffast-math"], dt=3e-6, single=True)
    assert code.run([300.0], np.ones((1001, 1)))[-1, 0] == pytest.approx(300.003, abs=4e-5)
    assert "double" not in (tmp_path / "model.c").read_text() + (tmp_path / "model.h").read_text()
    assert not re.search(r"\df\b", code.header.partition("#ifndef")[0])
    with pytest.raises(ph.SimulationError):
        code.run([0.0], np.full((2, 1), np.nan))


def test_single_precision_also_has_the_adaptive_step_and_refuses_what_it_cannot_hold(build, compiled):
    code, x, u = (
        compiled(model := build("terms"), single=True),
        np.float32([0.3, 0.2, -0.1]),
        np.float32([0, 1]),
    )
    true = simulated(model, x.astype(float), [0, 0.5], np.array([u, u], float), "zero")[1, :3]
    assert code.call("step", x, u, 0.5, x) == 0
    np.testing.assert_allclose(x, true, atol=1e-4)
    with pytest.raises(ValueError, match="Single precision is too coarse"):
        c_files(build("spring", centre=1e7), single=True)


@pytest.mark.parametrize("stiffness", [1, 1e7])
def test_a_casadi_step_is_the_matrix_exponential_with_the_delay_as_states(stiffness):
    casadi = pytest.importorskip("casadi")
    model, A = linear(stiffness, delay=[0.25, 0.0])
    step, state, rows = ph.to_casadi(model, dt=0.1), np.r_[1, -1, 0, [U[0, 0]] * 3], []
    assert step.name_out() == ["next", "y", "z"] and step.numel_in(0) == 6
    x = casadi.SX.sym("x", 6)
    slopes = casadi.Function("A", [x], [casadi.jacobian(step(x, U[0])[0], x)])
    np.testing.assert_allclose(slopes(state)[:2, :2], expm(0.1 * A)[:2, :2], atol=1e-6)
    for u in U:
        after, y, z = (each.full().ravel() for each in step(state, u))
        rows.append([*state[:3], *y, *z])
        state = after
    assert (
        disagreement([np.array(rows)], [simulated(model, [1, -1, 0], 0.1 * np.arange(40), U, "zero")]) < 1e-5
    )
