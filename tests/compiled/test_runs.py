"""Compiled runs, against SciPy and matrix exponentials."""

from itertools import pairwise

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline
from scipy.linalg import expm

import torchph as ph
from torchph.compiled import Lowered, Schedule, integrate, integration, native
from torchph.compiled.loops import fields, steps
from torchph.compiled.loops import operations as op
from torchph.compiled.loops.steps import NODES
from torchph.model.known import ConstantMatrix, QuadraticEnergy
from torchph.model.resistors import Resistors
from torchph.simulation import compiled
from torchph.simulation.holds import held
from torchph.simulation.in_torch import TorchEngine

ROTATION = np.array([[0.0, 1.0], [-1.0, 0.0]])


@pytest.fixture(autouse=True)
def only_compiled(monkeypatch):
    monkeypatch.delattr(TorchEngine, "run")
    with torch.no_grad():
        yield


def oscillator(stiffness=4.0, damping=0.3, **more):
    return ph.PortHamiltonian(
        2, 2, H=np.diag([stiffness, 1]), J=ROTATION, R=np.diag([0, damping]), G=[[0.3, 0], [1, -1]], **more
    )


def matrices(model):
    x = torch.zeros(model.n_states)
    return ((model.J(x) - model.R(x)) @ model.parts["H"].matrix).numpy(), model.G(x).numpy()


def held_exactly(model, x0, t, u):
    (A, B), x = matrices(model), [np.asarray(x0, float)]
    joint = np.vstack([np.hstack([A, B]), np.zeros((B.shape[1], sum(B.shape)))])
    for step, command in zip(np.diff(t), u, strict=False):
        x.append(expm(joint * step)[: len(A)] @ np.r_[x[-1], command])
    return np.array(x)


def by_scipy(field, x0, t, command, breaks=(), method="DOP853"):
    """Integrate from break to break. `command` gets a time, and the middle of its stretch."""

    def flow(time, x, middle):
        return field(x, command(time, middle))

    grid, x = np.unique(np.r_[t, np.clip(breaks, t[0], t[-1])]), [np.asarray(x0, float)]
    for span in pairwise(grid):
        middle = (sum(span) / 2,)
        x.append(solve_ivp(flow, span, x[-1], method, args=middle, rtol=1e-10, atol=1e-13).y[:, -1])
    return np.array(x)[np.searchsorted(grid, t)]


def filled_in(t, u, hold, delay):
    def one(j, time, middle):
        if hold == "zero":
            return u[max(np.searchsorted(t, middle - delay[j]) - 1, 0), j]
        sent = max(time - delay[j], t[0])
        return np.interp(sent, t, u[:, j]) if hold == "linear" else spline(sent)[j]

    spline = CubicSpline(t, u)
    return lambda time, middle: np.array([one(j, time, middle) for j in range(u.shape[1])])


def error(x, wanted):
    return (np.abs(np.asarray(x) - wanted) / np.abs(wanted).max(0)).max()


def schedule(t, u, hold="zero"):
    pieces = held(torch.tensor(t), torch.tensor(u).reshape(len(t), -1), hold).numpy()
    return Schedule(t, t, pieces, np.array([[0, len(t), 0, len(t)]]))


@pytest.mark.parametrize("hold", ["zero", "linear", "cubic"])
@pytest.mark.parametrize("delay", [(0, 0), (0.37, 1.1)])
def test_holds_and_delays_on_an_uneven_clock(hold, delay, draw):
    model, t, u = (
        oscillator(delay=delay, sensor=[[1, 2, 3, 4]]),
        100 + draw(15).exp().cumsum(0) / 2,
        draw(15, 2),
    )
    (A, B), result = matrices(model), ph.simulate(model, [1, 0], t, u, hold=hold)
    t, u = t.numpy(), u.numpy()
    command = filled_in(t, u, hold, delay)
    wanted = by_scipy(lambda x, v: A @ x + B @ v, [1, 0], t, command, np.add.outer(delay, t).ravel())
    assert error(result.x, wanted) < 1e-7
    arrived = np.array([command(time, time + 1e-9) for time in t])
    assert error(result.z, np.hstack([wanted, arrived]) @ [[1], [2], [3], [4]]) < 1e-7
    torch.testing.assert_close(result.y, model.output(result.x))


@pytest.mark.parametrize("hold", ["zero", "cubic"])
@pytest.mark.parametrize("rows", [(2, 3), (0.4, 1.75)])
@pytest.mark.parametrize("record", [False, True])
def test_windows_take_their_delayed_commands_from_before_their_start(hold, rows, record, draw):
    model, t, u, delay = oscillator(), 0.1 * np.arange(24), draw(24, 2).numpy(), 0.1 * np.array(rows)
    (A, B), firsts, spans = matrices(model), draw(3, 2).numpy(), [(0, 8), (8, 9), (9, 24)]
    plan = schedule(t, u, hold)._replace(windows=np.array([[*span, 0, 24] for span in spans]))
    result = integrate(Lowered(model), plan, firsts, rtol=1e-9, atol=np.zeros(2), delay=delay, record=record)
    command, breaks = filled_in(t, u, hold, delay), np.add.outer(delay, t).ravel()
    runs = [
        by_scipy(lambda x, v: A @ x + B @ v, first, t[slice(*span)], command, breaks)
        for first, span in zip(firsts, spans, strict=True)
    ]
    assert result.stopped is None and error(result.rows[:, :2], np.vstack(runs)) < 1e-7
    assert error(result.rows[:, 2:], np.array([command(time, time + 1e-9) for time in t])) < 1e-9


@pytest.mark.parametrize("damping", [0.3, 1e5])
def test_recorded_steps_end_at_rows_and_hold_the_radau_nodes(damping, draw):
    model, t, u = oscillator(damping=damping), 2.0 * np.arange(6), draw(6, 2).numpy()
    result = integrate(
        Lowered(model), schedule(t, u), np.ones((1, 2)), rtol=1e-8, atol=np.zeros(2), record=True
    )
    points, widths, counts = result.steps
    starts = np.r_[0, widths.cumsum()]
    np.testing.assert_allclose(starts[counts], t, atol=1e-12)
    times = np.r_[0, (starts[:-1, None] + widths[:, None] * NODES).ravel()]
    commands = u[np.searchsorted(counts, np.arange(len(widths)), "right") - 1].repeat(3, 0)
    np.testing.assert_array_equal(points[..., 2:].reshape(-1, 2), commands)
    assert error(points[..., :2].reshape(-1, 2), held_exactly(model, [1, 1], times, commands)[1:]) < 1e-5


@pytest.mark.parametrize("rtol", [1e-3, 1e-5, 1e-7, 1e-9, 1e-11])
@pytest.mark.parametrize(("step", "every"), [(0.02, 1), (0.02, 100), (1.0, 1)])
def test_the_tolerance_is_obeyed(rtol, step, every, draw):
    model, t, u = oscillator(), step * np.arange(300), draw(300 // every, 2).numpy().repeat(every, 0)
    assert error(ph.simulate(model, [1, 0], t, u, rtol=rtol).x, held_exactly(model, [1, 0], t, u)) < rtol


def test_a_batch_is_its_runs_one_by_one_whatever_the_threads(draw, monkeypatch):
    model, t, x0, u = oscillator(delay=0.25), np.arange(20.0), draw(5, 1, 2), draw(3, 20, 2)
    alone = [[ph.simulate(model, first, t, own).x for own in u] for first in x0[:, 0]]
    monkeypatch.setattr(compiled, "_WORTH_THREADS", 0)
    for threads in (1, 4):
        monkeypatch.setattr(torch, "get_num_threads", lambda threads=threads: threads)
        threaded = ph.simulate(model, x0, t, u).x
    torch.testing.assert_close(threaded, torch.stack([torch.stack(own) for own in alone]), rtol=0, atol=1e-6)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 1)
    assert torch.equal(ph.simulate(model, x0, t, u).x, threaded)


@torch.enable_grad()
def test_a_wide_batch_has_the_gradients_of_its_runs_one_by_one(draw):
    # The last runs have the longest rows, so their steps outgrow the record that the first ones have filled.
    t = torch.linspace(0.1, 2, 70).double()[:, None] * torch.arange(6)
    model, x0, u = oscillator(delay=0.25), draw(70, 2).requires_grad_(), draw(70, 6, 2).requires_grad_()
    together = torch.autograd.grad(ph.simulate(model, x0, t, u).x.square().sum(), [x0, u])
    alone = sum(ph.simulate(model, *own).x.square().sum() for own in zip(x0, t, u, strict=True))
    torch.testing.assert_close(together, torch.autograd.grad(alone, [x0, u]), rtol=1e-5, atol=1e-5)


def test_float32(draw):
    t, u = np.arange(30) / 2, draw(30, 2).numpy()
    result = ph.simulate(oscillator().float(), [1, 0], t, u)
    assert result.x.dtype == result.y.dtype == torch.float32
    assert error(result.x, held_exactly(oscillator(), [1, 0], t, u)) < 1e-5


@pytest.mark.parametrize("damping", [1e2, 1e5, 1e9])
def test_a_stiff_model_takes_little_work(damping, draw):
    model, t, u = oscillator(damping / 2, damping), np.arange(40.0), draw(40, 2).numpy()
    assert error(ph.simulate(model, [1, 0], t, u).x, held_exactly(model, [1, 0], t, u)) < 1e-6
    limited = integrate(
        Lowered(model), schedule(t, u), np.eye(1, 2), rtol=1e-6, atol=np.zeros(2), most_steps=1e4
    )
    assert limited.stopped is None


@pytest.mark.parametrize("width", [1e-2, 1e-6])
def test_sharp_dry_friction_sticks_and_slips(width):
    H, row = QuadraticEnergy(torch.eye(2).double()), torch.tensor([[0, 1, 0, np.log(width), 0.5]]).double()
    R = Resistors(ConstantMatrix(torch.zeros(2, 2).double()), H, row, 0 * row, row.new_tensor([[0], [-1]]))
    model, t = ph.PortHamiltonian(2, 1, H=H, J=ROTATION, R=R, G=[0, 1]), np.arange(0, 30, 0.5)
    u = (t[:, None] >= 20) * 0.6

    def field(x, v):
        return [x[1], v[0] - x[0] - 0.25 * x[1] / np.hypot(x[1], np.exp(float(row[0, 3])))]

    wanted = by_scipy(field, [2.1, 0], t, filled_in(t, u, "zero", [0]), method="LSODA")
    assert error(ph.simulate(model, [2.1, 0], t, u).x, wanted) < 1e-6


@pytest.mark.parametrize("loss", [0.0, 1e4])
def test_a_long_chain_from_rest(loss):
    n, t = 30, np.arange(40.0)
    links, u = np.eye(n, k=1), np.ones((40, 1))
    model = ph.PortHamiltonian(
        n, 1, H=np.eye(n), J=links - links.T, R=np.diag(np.eye(n)[-1] * loss), G=np.eye(n, 1)
    )
    assert error(ph.simulate(model, np.zeros(n), t, u).x, held_exactly(model, np.zeros(n), t, u)) < 1e-6


def test_a_state_of_pure_rounding_noise(draw):
    """The third state gathers the difference between two that are equal but for rounding."""
    J = np.array([[0, 0, -1], [0, 0, 1 / 3], [1, -1 / 3, 0]])
    model = ph.PortHamiltonian(3, 1, H=np.eye(3), J=J, R=np.diag([0.7, 0.7, 0]), G=[0.1, 0.3, 0])
    t, u = np.arange(50.0), draw(50, 1).numpy()
    result = integrate(
        Lowered(model), schedule(t, u), np.zeros((1, 3)), rtol=1e-8, atol=np.zeros(3), most_steps=2e4
    )
    assert result.stopped is None
    np.testing.assert_allclose(result.rows[:, :3], held_exactly(model, np.zeros(3), t, u), atol=1e-8)


@pytest.mark.parametrize("second", [1e-9, 1e9])
@pytest.mark.parametrize("units", [(1e-12, 1e9), (1e15, 1e15), (1e-20, 1e-20)])
@pytest.mark.parametrize("damping", [0.3, 1e5])
def test_any_units(second, units, damping, draw):
    plain, S, t, u = oscillator(damping=damping), np.diag(units), np.arange(20.0), draw(20, 2).numpy()
    J, R, G = (plain.parts[role].matrix.numpy() / second for role in "JRG")
    model = ph.PortHamiltonian(2, 2, H=np.diag([4, 1] / np.square(units)), J=S @ J @ S, R=S @ R @ S, G=S @ G)
    assert error(ph.simulate(model, [0, 0], t * second, u).x, held_exactly(plain, [0, 0], t, u) @ S) < 1e-6


def test_a_single_row_is_the_first_state():
    assert ph.simulate(oscillator(), [1, 2], [3.0], [[1, 1]]).x.tolist() == [[1, 2]]


@pytest.mark.parametrize(("dtype", "end"), [(torch.float64, 1000), (torch.float32, 100)])
def test_a_run_that_overflows_raises(dtype, end):
    model = oscillator().to(dtype)
    model.parts["H"].matrix[0, 0] = -4
    with pytest.raises(ph.SimulationError, match=r"cannot go on|overflow"):
        ph.simulate(model, [1, 0], np.linspace(0, end, 9))


def test_a_run_that_escapes_in_finite_time_says_when():
    kernel, x = ph.kernels.Polynomial(degree=3), torch.linspace(-1, 1, 9).double()[:, None]
    model = ph.PortHamiltonian(1, H=kernel, J=[[0]], R=[[1]], features=ph.features.Exact(x))
    energy = model.parts["H"]
    energy.weight.data[:, 0, 0] = torch.linalg.pinv(energy.basis.gradient(x)[:, 0]) @ -(x[:, 0] ** 2)
    with pytest.raises(ph.SimulationError, match="t = 0.5"):
        ph.simulate(model, [2.0], [0, 1, 2])
    energy.weight.data[0] = torch.nan
    with pytest.raises(ph.SimulationError, match="infinite at x0"):
        ph.simulate(model, [2.0], [0, 1, 2])


def test_machine_code_gives_the_very_same_run(draw, monkeypatch):
    lowered, t = Lowered(oscillator()), np.arange(30.0)
    graph, s = lowered.graph, lowered.graph.join([lowered.x, lowered.u]) @ draw(4, 11).numpy()
    positive, low = s * s + 1, np.linspace(-1, 0, 11)
    operands = {op.LOG: [positive], op.SQRT: [positive], op.POWER: [positive, 0.3], op.DIVIDE: [s, positive]}
    operands |= {op.LEVEL: [s, low, 1.0], op.EXP: [-(-positive).exp()], op.TANH: [s.maximum(0.0)]}
    given = [s, s[::-1], 0.5]
    counts = {op.SELECT: 3, op.MAXIMUM: 2}
    every = [graph.apply(k, *operands.get(k, given[: counts.get(k, 1)])) for k in range(op.DIVIDE, op.ADD)]
    every.append((lowered.u * 0.1).exp().exp())
    # Rows that lead to exponentials go into vectors, also where others need them or the chain is long.
    distances, chain = (s - low) * (s - low), s
    for _ in range(400):
        chain = chain * 0.999 + low / 1000
    every += [(-distances).exp(), distances[:3], (-chain * chain).exp(), (s[0] * low).exp()]
    extra = graph.join(every)
    lowered.dx = lowered.dx + extra @ draw(len(extra), 2).numpy() / 300
    assert set(lowered.field.code[:, 0]) == set(range(op.ADD)) and lowered.field.steady
    assert len(lowered.field.code) <= native.LONGEST
    plan, results = schedule(t, draw(15, 2).numpy().repeat(2, 0)), []
    for thresholds in ((), (-1,), (-1, -1)):
        monkeypatch.setattr(native, "_PAYS", thresholds)
        results.append(integrate(lowered, plan, np.ones((1, 2)), rtol=1e-6, atol=np.zeros(2)))
    assert results[0].stopped is None
    np.testing.assert_array_equal([own.rows for own in results[1:]], [results[0].rows] * 2)


def test_pauses_do_not_change_a_run(draw, monkeypatch):
    t, results = np.arange(30.0), []
    plan = schedule(t, draw(30, 2).numpy(), "cubic")
    for operations in (1e9, 1):
        monkeypatch.setattr(integration, "_OPERATIONS", operations)
        results.append(integrate(Lowered(oscillator()), plan, np.ones((1, 2)), rtol=1e-8, atol=np.zeros(2)))
    np.testing.assert_allclose(results[0].rows, results[1].rows, atol=1e-10)


@pytest.mark.parametrize("ratio", [0.0, 0.4, 1.7])
def test_an_implicit_step_starts_from_the_curve_of_the_last_one(ratio):
    curve, work = np.polynomial.Polynomial([0, 0.7, -1.1, 0.4]), np.zeros((fields.ROWS, 1))
    work[fields.STAGES :, 0] = curve(steps.NODES) if ratio else np.nan
    steps._guess.py_func(work, 0, ratio)
    np.testing.assert_allclose(
        work[fields.STAGES :, 0], curve(1 + ratio * steps.NODES) - curve(1), atol=1e-12
    )
