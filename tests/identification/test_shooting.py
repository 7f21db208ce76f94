"""The parts of a log's search, each against an independent answer."""

import numpy as np
import pytest
import torch
from scipy import signal

import torchph as ph
from torchph.cleaning.records import excerpt, stacked, unbroken
from torchph.fitting import simulator
from torchph.fitting.correlation import effective_share, period
from torchph.fitting.effort import Effort
from torchph.fitting.evidence import Noise
from torchph.fitting.prefilter import Prefilter
from torchph.fitting.stages import Criterion, lengthened, steadied
from torchph.fitting.windows import Windows
from torchph.fitting.workers import Workers
from torchph.identification.decimation import decimated
from torchph.identification.linear.grid import Grid
from torchph.identification.linear.modal import Modal, Wiring
from torchph.identification.selection.evidence import Fit, place
from torchph.identification.selection.margins import with_margins
from torchph.identification.selection.runs import Runs
from torchph.identification.terms.assembly import Assembly
from torchph.identification.terms.library import Layout, TermLibrary
from torchph.identification.terms.shapes import Shape
from torchph.identification.terms.term import PriorKnowledge, Term
from torchph.solvers.jacobian import FreeWeights, Sensitivity, predict
from torchph.solvers.scales import Scales

T, ONE = 0.1 * np.arange(120), np.ones(1)
SLOW = Prefilter.of(np.random.default_rng(0).normal(size=(120, 2)).cumsum(0), T, np.array([True, False]))


def wired(friction_width):
    """Two states with every kind of tuned law, a delay and a curved sensor, and their weights."""
    points = torch.randn(60, 4, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    x, u, s = points.tensor_split([2, 3], 1)
    scales = Scales(x.new_zeros(2), x.new_ones(2), x.new_ones(2), x.new_ones(1), x.new_ones(1), 1.0)
    library = TermLibrary(PriorKnowledge(measured=1), scales, x, u, Layout(s, 0.1))
    ramp = Shape("bend", (0,), (0.2, 1.0, 0.3, 1.0, ()))
    weights = {
        Term("bowl", 1, 0): 1.0,
        Term("bowl", 2, 1): 1.2,
        Term("J", 0, 1): 1.5,
        Term("R", 1, 0): 0.4,
        Term("G", 1, 0): 1.0,
        Term("H", 0, 0, Shape("bend", (0, 1), (0.1, 1.0, 0.3, 2.0, (0.8, 0.6)))): 0.2,
        Term("resistor", 0, 0, Shape("bend", (1,), (0.0, 0.0, friction_width, -1.0, (0.0, 1.0)))): 0.6,
        Term("resistor", 0, 0, Shape("bend", (0, 1), (0.3, -1.0, 0.2, 1.0, (0.5, 0.7)))): 0.3,
        Term("map", 0, 0, ramp): 0.2,
        Term("sensor", 0, 2): 0.7,
        Term("sensor", 0, 3): 0.3,
        Term("curve", 0, 0, ramp): -0.2,
        Term("delay", 0): 1.4,
    }
    table = library.completed({term: (x.new_tensor([weight]), 1.0) for term, weight in weights.items()})
    return Assembly(library, list(table)), torch.cat([weight for weight, _ in table.values()]).numpy() + 0.05


@pytest.mark.parametrize(
    ("width", "prefilter"),
    [(0.3, None), (1e-3, SLOW)],
    ids=["soft", "stiff"],
)
@torch.no_grad()
def test_the_sensitivities_of_a_run_are_those_of_simulate(width, prefilter):
    (assembly, vector), u = wired(width), np.sin(T) + 0.5 * np.sin(2.7 * T)
    log = ph.Trajectory(t=T, u=u, x=np.zeros(120), z=np.zeros(120))

    def readings(vector, first):
        assembly.set(vector)
        run = ph.simulate(assembly.model, first, T, u, hold="cubic", rtol=1e-10)
        values = torch.cat([run.x[:, :1], run.z], 1).numpy()
        return windows.filtered(windows.batches[0], values).ravel()

    windows, ones = Windows.of(unbroken([log], ()), "cubic", 120, prefilter), np.ones(2)
    both, steps = np.r_[vector, 0.3, -0.2], 1e-5 * np.eye(len(vector) + 2)
    J = np.array(
        [(readings(*np.split(both + s, [-2])) - readings(*np.split(both - s, [-2]))) / 2e-5 for s in steps]
    ).T
    # What a refit of the first state can imitate is taken out.
    J = J[:, :-2] - J[:, -2:] @ np.linalg.lstsq(J[:, -2:], J[:, :-2], rcond=None)[0]
    error = Runs(windows, ones, [np.array([[0.3, -0.2]])], Effort(), Workers(count=1), 1e-7)
    error = error.after(assembly, vector, None)
    np.testing.assert_allclose(error.values.ravel(), readings(vector, both[-2:]), atol=1e-5)
    size = np.linalg.norm(J, axis=0)
    gram = error.moments(assembly, vector, 1e4 * ones)[0].sum(0)
    np.testing.assert_allclose(gram / size / size[:, None], J.T @ J / size / size[:, None], atol=0.02)


@pytest.mark.parametrize(("noise", "finer"), [(1e-4, True), (0.3, False)])
@torch.no_grad()
def test_steps_become_more_exact_only_where_their_error_shows_beside_the_noise(noise, finer):
    (assembly, vector), u, first = wired(1e-3), np.sin(T), np.array([[0.3, -0.2]])
    assembly.set(vector)
    run = ph.simulate(assembly.model, first[0], T, u, hold="cubic", rtol=1e-10)
    missed = noise * torch.randn(120, 2, generator=torch.Generator().manual_seed(0))
    log = ph.Trajectory(t=T, u=u, x=run.x[:, :1] + missed[:, :1], z=run.z + missed[:, 1:])
    windows, ones = Windows.of(unbroken([log], ()), "cubic", 120), np.ones(2)
    error = Runs(windows, ones, [first], Effort(), Workers(count=1)).after(assembly, vector, None)
    fit = Fit(assembly, vector, 0 * vector, Noise(noise * ones, 120 * ones), error)
    steady = steadied(fit)
    assert (steady is not fit) == finer
    off = [abs(own.residual.values + missed.numpy()).max() for own in (fit, steady)]
    assert off[1] < off[0] / 5 or not finer


@torch.no_grad()
def test_the_slopes_in_the_free_weights_cover_resistors_and_ridges():
    (assembly, vector), generator = wired(0.1), torch.Generator().manual_seed(1)
    assembly.set(vector)
    x, u = torch.randn(20, 3, dtype=torch.float64, generator=generator).tensor_split([2], 1)
    free = FreeWeights(assembly.model)
    best, step = free.get(), 1e-6 * torch.randn(free.size, dtype=torch.float64, generator=generator)
    change, ends = free.jacobian(Sensitivity(assembly.model, x, u)) @ step, []
    for sign in (1, -1):
        free.set(best + sign * step)
        ends.append(predict(assembly.model, x, u))
    assert free.size == len(vector) - 1
    torch.testing.assert_close(change, (ends[0] - ends[1]) / 2, rtol=1e-4, atol=1e-11)


def test_a_linear_fit_recovers_poles_and_a_fractional_delay(rng):
    poles, u = np.array([-0.3 + 2j, -0.3 - 2j, -0.7]), rng.normal(size=200)
    fine = np.r_[np.full(23, u[0]), u.repeat(10)][:2000]
    z = signal.lsim(([1.0, 1.0, 2.0], np.poly(poles).real), fine, 0.02 * np.arange(2000), interp=False)[1][
        ::10
    ]
    grid = Grid(unbroken([ph.Trajectory(t=0.2 * np.arange(200), u=u, z=z)], ()))
    wiring = Wiring("zero", np.array([2.0]), np.array([True]), np.zeros((1, 1), bool), np.zeros(1))
    model, _ = Modal.of(grid, 0.2 * 1.2 * poles, np.ones((1, 3)), wiring).driven().fitted(60, 1e-9)
    np.testing.assert_allclose(np.sort_complex(model.modes()[0] / 0.2), np.sort_complex(poles), rtol=1e-4)
    assert model.wiring.delay[0] == pytest.approx(2.3, abs=1e-3)


@pytest.mark.parametrize(("direct", "averaged"), [(0.0, True), (0.05, False)])
def test_rows_are_averaged_unless_a_reading_jumps_with_a_rough_input(rng, direct, averaged):
    t = 0.002 * np.arange(30_000)
    u = np.sin(t) + rng.normal(size=len(t))
    z = np.sin(t - 1) + direct * np.roll(u, 3) + 0.05 * rng.normal(size=len(t))
    (record,) = decimated(unbroken([ph.Trajectory(t=t, u=u, z=z)], ()))
    assert (record.factor > 10) if averaged else (record.factor == 1)
    # The command keeps its effect between rows.
    mean = record.arrived("zero", np.zeros(1))[:-1, 0] @ np.diff(record.t)
    assert mean == pytest.approx(0.002 * u[(t >= record.t[0]) & (t < record.t[-1])].sum(), abs=0.1)


def test_commands_that_repeat_are_told_from_those_that_do_not(rng):
    once = rng.normal(size=(43, 2)).repeat(5, 0)
    assert period(np.tile(once, (4, 1))[:800] + 0.05 * rng.normal(size=(800, 2))) == 215
    assert period(once) == period(rng.normal(size=(800, 1)).cumsum(0)) == period(np.ones((50, 1))) == 0


def test_an_excerpt_holds_the_largest_swings(rng):
    z = rng.normal(size=20_000)
    z[[6_100, 13_900]] = 9, -9
    seen = stacked(excerpt(unbroken([ph.Trajectory(t=np.arange(20_000), z=z)], ()), 2000))
    assert len(seen) == 2000 and (seen.min(), seen.max()) == (-9, 9)


@pytest.mark.parametrize("memory", [0.0, 0.5, 0.9])
def test_the_effective_sample_size_is_that_of_a_first_order_process(rng, memory):
    noise = signal.lfilter([1], [1, -memory], rng.normal(size=(40_000, 1)), axis=0)
    assert effective_share(noise, len(noise), least=1) == pytest.approx((1 - memory) / (1 + memory), rel=0.15)


@torch.no_grad()
def test_a_power_keeps_its_law_when_a_hidden_state_has_outgrown_its_start():
    typical, one = torch.linspace(-1, 1, 100, dtype=torch.float64)[:, None], torch.ones(1).double()
    scales, knowledge = Scales(0 * one, one, one, one, one, 1.0), PriorKnowledge(measured=0)
    library = TermLibrary(knowledge, scales, typical, typical, Layout(typical, 0.1))
    table = dict.fromkeys([Term("bowl", 1, 0), Term("R", 0, 0), Term("G", 0, 0)], (one, 1.0))
    table |= {Term("sensor", 0, 1): (one, 1.0)}
    table |= {Term("H", 0, 0, Shape("power", (0,), ((0,) * 4,))): (0.1 * one, 1.0)}
    windows = Windows.of(unbroken([ph.Trajectory(t=T, u=5 * np.sin(T), z=np.sin(T))], ()), "linear", 120)
    error = Runs(windows, ONE, [np.zeros((1, 1))], Effort(), Workers(count=1), 1e-7)
    narrow = place(library, table, Noise(ONE, 120 * ONE), error)
    wide = with_margins(narrow)

    def cubic_share(fit, x):
        return (fit.model.effort([x]).item() - x) / x**3

    far = 2.2 * narrow.residual.states.max()
    assert cubic_share(wide, far) == pytest.approx(cubic_share(narrow, 1.0), rel=1e-3)
    assert cubic_share(narrow, far) != pytest.approx(cubic_share(narrow, 1.0), rel=0.05)
    assert with_margins(wide) is wide


def test_a_prefilter_backward_is_its_transpose_across_windows_and_holes(rng):
    z = np.where(rng.random((120, 2)) < 0.1, np.nan, 0.0)
    prefilter = SLOW
    windows = Windows.of(unbroken([ph.Trajectory(t=T, z=z)], ()), "zero", 40, prefilter)
    (batch,), (a, b) = windows.batches, rng.normal(size=(2, 120, 2))
    forward, backward = windows.filtered(batch, a.copy()), windows.filtered(batch, b.copy(), backward=True)
    assert np.vdot(forward, b) == pytest.approx(np.vdot(a, backward)) and not np.allclose(forward, a)


@pytest.mark.parametrize(
    ("sensitive", "opens"),
    [([], [0, 30, 60, 90]), ([45], [0, 30, 40, 50, 60, 90]), ([45, 95], None)],
    ids=["none", "one", "many"],
)
@torch.no_grad()
def test_a_longer_window_that_diverges_stays_cut_and_the_others_grow(sensitive, opens, monkeypatch):
    def fragile(model, schedule, *rest, **options):
        """Any run of over ten rows through a sensitive one diverges."""
        runs, times = integrate(model, schedule, *rest, **options), set(T[sensitive])
        lost = any(b - a > 10 and times & set(schedule.t[a:b]) for a, b, *_ in schedule.windows)
        return runs._replace(stopped=0.0) if lost else runs

    integrate, u = simulator.integrate, np.sin(T)
    monkeypatch.setattr(simulator, "integrate", fragile)
    x = torch.from_numpy(signal.lsim(([1.0], [1, 1]), u, T)[1])[:, None]
    one, log = x.new_ones(1), ph.Trajectory(t=T, u=u, x=x)
    library = TermLibrary(PriorKnowledge(measured=1), Scales(0 * one, one, one, one, one, 1.0), x, log.u)
    windows = Windows.of(unbroken([log], ()), "linear", 10)
    error = Runs(windows, ONE, [x[::10].numpy()], Effort(), Workers(count=1), 1e-7)
    table = dict.fromkeys([Term("bowl", 1, 0), Term("R", 0, 0), Term("G", 0, 0)], (0.9 * one, 1.0))
    fit = lengthened(
        place(library, table, Noise(ONE, 120 * ONE), error), criterion=Criterion(30), iterations=20
    )
    assert (fit and np.flatnonzero(fit.residual.windows.opens).tolist()) == opens
    assert fit is None or fit.error < 1e-3


def test_a_prefilter_whitens_a_slow_residual_and_takes_out_its_drift(rng):
    t, white = np.arange(4000.0), rng.normal(size=(4000, 1))
    assert Prefilter.of(white, t) is None
    slow = signal.lfilter([1], [1, -1.2, 0.5], white, axis=0) + 0.01 * (t - t.mean())[:, None]
    prefilter = Prefilter.of(slow, t, True)
    (whiten,) = prefilter.on(t, np.isfinite(slow), 0 * t)
    assert prefilter.slopes == pytest.approx(0.01, rel=0.02)
    assert np.std(whiten(slow[:, 0]) - white[:, 0]) < 0.1
