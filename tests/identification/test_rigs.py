"""Rigs as they are wired: only commands and readings are given."""

import signal as signals
import threading

import numpy as np
import pytest
import torch
from scipy import signal
from scipy.integrate import solve_ivp

import torchph as ph
from benchmarks.simulated import rig
from torchph.fitting import workers
from torchph.identification import search, validation
from torchph.identification.selection import screening
from torchph.identification.starts import families, integrator

pytestmark = pytest.mark.filterwarnings("ignore:.*region")
STEP = 0.25
OSCILLATOR = [1.0], [1, 0.4, 2]


@pytest.fixture(autouse=True)
def brief(monkeypatch):
    monkeypatch.setattr(search, "_BUDGET", 5e6)


def commands(seed, rows=300):
    return np.random.default_rng(seed).normal(size=rows // 3).repeat(3)


def linear_log(system, u, *, late=0, curve=lambda s: s, noise=0.0):
    """SciPy's exact response to a held input, which arrives `late` tenths of a row after it is logged."""
    fine = np.r_[np.full(late, u[0]), u.repeat(10)][: 10 * len(u)]
    z = curve(signal.lsim(system, fine, STEP / 10 * np.arange(len(fine)), interp=False)[1][::10])
    z = z + noise * z.std() * np.random.default_rng(1).normal(size=len(z))
    return ph.Trajectory(t=STEP * np.arange(len(u)), u=u, z=z)


def free_run_error(model, log, warm_up=25):
    with torch.no_grad():
        run = ph.simulate(model, ph.initial_state(model, log[:warm_up]), log.t, log.u)
    return float((run.z - log.z)[warm_up:].square().mean().sqrt() / log.z.std())


def assert_passive(model):
    """At random states far beyond the data, the energy gained is at most what the port supplies."""
    generator = torch.Generator().manual_seed(0)
    x = model.region.centre + 5 * model.region.half_width * torch.randn(
        200, model.n_states, generator=generator
    )
    u = 5 * torch.randn(200, model.n_inputs, dtype=torch.float64, generator=generator)
    with torch.no_grad():
        flows = model.effort(x) * model(x, u)
        supplied = (model.output(x) * model.port_input(u)).sum(1)
        assert (flows.sum(1) <= supplied + 1e-9 * flows.abs().sum(1)).all() and (
            model.dissipation(x) >= 0
        ).all()


def test_the_order_the_delay_and_a_jump_with_the_input_are_found():
    system = [0.2, 0.5, 1.5, 1.0], np.polymul([1, 0.4, 2], [1, 0.5])
    model = ph.identify(linear_log(system, commands(0), late=26, noise=0.005))
    assert (model.n_states, model.n_hidden, model.n_sensors) == (3, 3, 1)
    # Beside a jump with the input, the rows show only which of them the delay ends in.
    assert 2 * STEP < model.delay.item() <= 3 * STEP
    assert free_run_error(model, linear_log(system, commands(2), late=26)[40:]) < 0.01
    orders = {order: score for order, _, score in model.summary.orders}
    assert min(orders, key=orders.get) == 3 and "dead time" in str(model.summary)
    assert model.summary.validation["model"]["z1"] <= 1.02 * model.summary.validation["linear"]["z1"]


def test_a_fractional_delay_is_found_for_measured_states_too():
    log = linear_log(([1.0], [1, 0.7]), commands(0, 150), late=14, noise=0.005)
    model = ph.identify(ph.Trajectory(t=log.t, u=log.u, x=log.z))
    assert model.delay.item() == pytest.approx(1.4 * STEP, abs=0.05 * STEP) and model.n_hidden == 0


def test_a_given_delay_and_order_are_kept():
    log = linear_log(OSCILLATOR, commands(0, 150), late=20, noise=0.005)
    model = ph.identify(log, hidden=2, delay=2 * STEP)
    assert model.n_states == 2 and model.delay.item() == pytest.approx(2 * STEP) and not model.summary.orders
    assert model.summary.noise["z1"] < 0.007 * log.z.std()


@pytest.mark.parametrize("curve", [np.abs, lambda s: np.minimum(s, 0.4)], ids=["folding", "ceiling"])
def test_a_sensor_that_loses_its_sign_or_its_top(curve, tmp_path):
    model = ph.identify(linear_log(OSCILLATOR, commands(0), curve=curve, noise=0.01))
    ph.save(model, tmp_path / "model.safetensors")
    loaded, test = (
        ph.load(tmp_path / "model.safetensors"),
        linear_log(OSCILLATOR, commands(2), curve=curve)[40:],
    )
    assert free_run_error(loaded, test) < 0.03
    assert model.summary.validation["linear"]["z1"] > 5 * model.summary.validation["model"]["z1"]
    assert free_run_error(ph.posterior_draws(loaded, 1)[0], test) < 0.05


def test_a_fold_is_found_where_the_readings_do_not_pile_up_against_it():
    def log(seed):
        u = np.sign(commands(seed, 120)).repeat(3) * np.random.default_rng(seed).uniform(0.7, 1, 40).repeat(9)
        return linear_log(([2.0], [1, 2.0]), u, curve=np.abs, noise=0.01)

    z = log(0).z
    assert ((z - z.mean()) ** 3).mean() < 0
    assert free_run_error(ph.identify(log(0)), log(2)) < 0.05


def test_a_fold_is_found_at_a_higher_order_than_the_linear_model_has():
    """The fold leaves the plain fit so poor that a second mode does not pay for its weights."""
    drawn = rig(751)
    model = ph.identify(ph.Trajectory(t=drawn.train.t, u=drawn.train.u, z=drawn.train.z))
    assert free_run_error(model, ph.Trajectory(t=drawn.test.t, u=drawn.test.u, z=drawn.test.z)) < 0.05


def test_a_state_that_never_moved_keeps_its_value_in_a_warm_up():
    log = linear_log(OSCILLATOR, commands(0, 150), noise=0.003)
    model = ph.identify(log, hidden=2)
    model.posterior.x[:, 1] = 0.25
    assert ph.initial_state(model, log[60:70])[1].item() == pytest.approx(0.25)


def test_a_drift_of_one_log_does_not_become_a_state():
    log = linear_log(OSCILLATOR, commands(0), curve=np.tanh, noise=0.003)
    log.z += 0.1 * log.z.std() * torch.exp(-log.t / 40)[:, None]
    model = ph.identify(log)
    assert free_run_error(model, linear_log(OSCILLATOR, commands(2), curve=np.tanh)) < 0.09


def test_a_free_position_with_dry_friction_and_a_load():
    def log(seed):
        u, x = commands(seed), [np.zeros(2)]
        for push in u[:-1]:

            def field(t, x, push=push):
                return [x[1], push - 0.1 - 0.8 * x[1] - 0.4 * np.tanh(x[1] / 0.01)]

            x.append(solve_ivp(field, (0, STEP), x[-1], "LSODA", rtol=1e-7, atol=1e-9).y[:, -1])
        noise = 0.003 * np.random.default_rng(seed).normal(size=len(u))
        return ph.Trajectory(t=STEP * np.arange(len(u)), u=u, z=np.array(x)[:, 0] + noise)

    model = ph.identify(log(0))
    # The rig has two states. The search may keep one more.
    assert model.n_states <= 3 and "dry friction" in str(model.summary)
    assert free_run_error(model, log(3)) < 0.05
    assert_passive(model)


def test_a_store_that_was_run_down_once_keeps_its_charge_at_rest():
    u = commands(0) - 0.5
    charge, lag = (linear_log(([1.0], [1, rate]), u).z[:, 0] for rate in (0.0, 1.0))
    z = 4 + 0.02 * charge + 0.05 * lag - 0.2 * (charge / charge.min()) ** 3
    noise = 0.002 * torch.randn(len(u), generator=torch.Generator().manual_seed(0))
    log = ph.Trajectory(t=STEP * np.arange(len(u)), u=u, z=z + noise)
    with pytest.warns(ph.DataWarning, match="only once.*assumes none"):
        model = ph.identify(log)
    assert model.summary.causes == ("one_pass",)
    with torch.no_grad():
        half = ph.simulate(model, ph.initial_state(model, log[:25]), log.t[:150], log.u[:150]).x[-1]
        rest = ph.simulate(model, half, [0.0, 20.0, 500.0], [0.0, 0.0, 0.0]).z[:, 0]
    assert rest[2].item() == pytest.approx(rest[1].item(), abs=1e-3)
    assert rest[2].item() == pytest.approx((z - 0.05 * lag)[149].item(), abs=0.005)


@pytest.mark.parametrize(("offset", "leak", "offered"), [(0.0, 0.0, 1), (-3.0, 0.0, 0), (0.0, 0.3, 0)])
def test_only_a_true_integral_of_the_commands_starts_as_an_integrator(monkeypatch, offset, leak, offered):
    """The integral of a command with an offset is a clock, of which a curve fits any drift."""
    log = linear_log(([1.0], [1, leak]), commands(0) - 0.3, curve=lambda s: s + 0.01 * s**2, noise=0.003)
    log.u = log.u + offset

    def counted(*given):
        raise InterruptedError(len(list(integrator.integrator_starts(*given))))

    monkeypatch.setattr(families, "integrator_starts", counted)
    with pytest.raises(InterruptedError, match=str(offered)):
        ph.identify(log)


@pytest.mark.parametrize("error", [torch.linalg.LinAlgError, ZeroDivisionError])
def test_a_start_whose_numbers_break_down_does_not_end_the_search(monkeypatch, caplog, error):
    def broken(*_):
        raise error

    monkeypatch.setattr(screening.Screening, "moves", broken)
    with caplog.at_level("INFO", "torchph"):
        model = ph.identify(linear_log(OSCILLATOR, commands(0), noise=0.01))
    assert caplog.records[0].exc_info[0] is error
    assert free_run_error(model, linear_log(OSCILLATOR, commands(1))) < 0.01


def test_sensors_mix_with_a_measured_state_and_have_holes():
    u = commands(0, 240)
    position, mixed = (
        linear_log((top, OSCILLATOR[1]), u, noise=0.003).z[:, 0] for top in ([1.0], [2.0, -1.0])
    )
    mixed[::3] = torch.nan
    log = ph.Trajectory(t=STEP * np.arange(len(u)), u=u, x=position, z=1e3 * mixed + 7e4)
    model = ph.identify(log)
    assert (model.n_states, model.n_hidden) == (2, 1) and not model.delay.any()
    with torch.no_grad():
        run = ph.simulate(model, ph.initial_state(model, log[100:120]), log.t[100:], log.u[100:])
    assert (run.z - log.z[100:]).nan_to_num().std() < 0.01 * 1e3 * mixed.nan_to_num().std()


def test_twelve_states_of_a_linear_structure_are_found():
    frequencies, rng = np.array([0.8, 1.7, 2.9, 4.3, 6.0, 8.0]), np.random.default_rng(0)
    A = np.kron(np.diag(frequencies), [[0, 1], [-1, -0.06]])
    system = (
        A,
        np.tile([[0.0], [1.0]], (6, 1)) * frequencies.repeat(2)[:, None],
        rng.uniform(0.5, 1, (1, 12)),
        [[0]],
    )
    model = ph.identify(linear_log(system, rng.normal(size=700), noise=0.01))
    assert model.n_states == 12 and free_run_error(model, linear_log(system, rng.normal(size=300)), 60) < 0.02


def test_a_users_module_is_kept_beside_a_sensor():
    def energy(x):
        return x[:, 0] ** 2 + x[:, 1] ** 2 / 2

    log = linear_log(OSCILLATOR, commands(0, 150), noise=0.003)
    model = ph.identify(log, hidden=2, H=energy, J=[[0, 1], [-1, 0]], G=[0, 1], zeros={"R": [[1, 1], [1, 0]]})
    assert model.parts["H"].function is energy
    np.testing.assert_allclose(model.R(np.zeros(2)).detach(), [[0, 0], [0, 0.4]], atol=0.01)


def test_the_model_does_not_depend_on_the_number_of_cores(monkeypatch):
    log, models = linear_log(OSCILLATOR, commands(0, 150), curve=np.tanh, noise=0.01), []
    for count in (1, 3):
        monkeypatch.setattr(workers, "_cores", lambda count=count: count)
        models.append(ph.identify(log).state_dict())
    torch.testing.assert_close(*models, rtol=0, atol=0)


def test_a_lone_start_does_not_depend_on_the_number_of_cores_either(monkeypatch):
    log, models = linear_log(([1.0], [1, 0.7]), commands(0, 900), curve=np.tanh, noise=0.01), []
    for count in (1, 3):
        monkeypatch.setattr(workers, "_cores", lambda count=count: count)
        models.append(ph.identify(ph.Trajectory(t=log.t, u=log.u, x=log.z), hidden=0).state_dict())
    torch.testing.assert_close(*models, rtol=0, atol=0)


@pytest.mark.parametrize("count", [1, 2, 3, 9])
def test_brief_tasks_come_back_in_order_and_so_do_their_errors(count):
    with workers.Workers(count=count) as pool:
        assert pool.split(lambda k: k * k, range(7)) == [0, 1, 4, 9, 16, 25, 36]
        with pytest.raises(ZeroDivisionError):
            pool.split(lambda k: 1 / (6 - k), range(7))


def test_an_interrupt_stops_every_worker_and_the_progress_rises(interruptible):
    shares = []

    def progress(stage, share):
        shares.append(share)
        if stage == "Choosing terms" and len(shares) < 99:
            shares.extend([share] * 99)
            threading.Timer(0.05, signals.raise_signal, [signals.SIGINT]).start()

    with pytest.raises(KeyboardInterrupt):
        ph.identify(linear_log(OSCILLATOR, commands(0, 3000), curve=np.tanh, noise=0.01), progress=progress)
    assert shares == sorted(shares) and shares[-1] < 1
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("torchph")]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"hidden": "many"}, "hidden must be"),
        ({"hidden": 0}, "measures no state"),
        ({"delay": -1.0}, "delay must be"),
        ({"delay": [1.0, 2.0]}, "delay has shape"),
        ({"H": lambda x: x.square().sum(1)}, "does not show the number of states"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        ph.identify(linear_log(OSCILLATOR, commands(0, 60)), **options)


def run_down(seed, load, first=1.0):
    """A cell from rest, whose curve is steep at both ends. A draw empties it near the surface first."""
    u = load * (commands(seed, 600) - 1)
    charge = first + linear_log(([1 / 160], [1, 0]), u).z[:, 0].numpy()
    lag = linear_log(([1.0], [10.0, 1]), u).z[:, 0].numpy()
    ends = 0.08 * np.exp((charge - 1) / 0.05) - 0.3 * np.exp(-(charge + 0.02 * u) / 0.1)
    z = 3.4 + 0.6 * charge + ends + 0.03 * u + 0.04 * lag + np.random.default_rng(seed).normal(0, 1e-3, 600)
    return ph.Trajectory(t=STEP * np.arange(600), u=u, z=z)[: int(np.argmax(np.r_[charge, 0] < 0.05))]


def test_a_cell_that_was_run_down_once_is_predicted_at_another_pace_and_charge():
    with pytest.warns(ph.DataWarning, match="assumes none"):
        model = ph.identify(run_down(0, 1.0))
    assert free_run_error(model, run_down(1, 1.5)) < 0.05
    assert free_run_error(model, run_down(2, 0.6, first=0.7)) < 0.05


def test_one_lost_fold_does_not_outweigh_three_good_ones(monkeypatch):
    predict = validation.Runs.predict

    def lost_at_first(self, schedule, *rest):
        runs, channels = predict(self, schedule, *rest)
        return runs, channels * (np.nan if schedule.t[0] == 0 else 1)

    monkeypatch.setattr(validation.Runs, "predict", lost_at_first)
    log = linear_log(OSCILLATOR, commands(0), noise=0.003)
    held_out = ph.identify(log, hidden=2).summary.validation["model"]["z1"]
    # The geometric mean over the folds, one of which counts as ten spreads. That far above the
    # fit's own error, it is doubled.
    assert (10 * 0.003**3) ** 0.25 < held_out / 2 / log.z.std().item() < (10 * 0.02**3) ** 0.25


def test_a_short_log_finds_a_dead_zone():
    def log(seed):
        u = commands(seed, 150)
        clean = linear_log(OSCILLATOR, u - u.clip(-0.6, 0.6), noise=0.01)
        return ph.Trajectory(t=clean.t, u=u, z=clean.z)

    assert free_run_error(ph.identify(log(0)), log(1)) < 0.08


@pytest.mark.parametrize(
    ("loss", "speeds"),
    [(lambda v: 0.01 * v + 0.01 * np.tanh(50 * v), (-0.2, 0.2)), (lambda v: 0.1 * max(v, 0), (-0.7, 0.7))],
    ids=["dry friction", "a one-way damper"],
)
def test_a_free_swing_shows_its_loss(loss, speeds):
    t = 0.1 * np.arange(500)
    x = solve_ivp(lambda t, x: [x[1], -x[0] - loss(x[1])], t[[0, -1]], [1.5, 0], t_eval=t, rtol=1e-9).y.T
    model = ph.identify(ph.Trajectory(t=t, x=x + 1e-3 * np.random.default_rng(0).normal(size=x.shape)))
    with torch.no_grad():
        found = -model(torch.tensor([[0.0, v] for v in speeds]).double())[:, 1]
    wanted = np.array([loss(v) for v in speeds])
    assert found.numpy() == pytest.approx(wanted, abs=0.15 * abs(wanted).max())


@pytest.mark.parametrize(("bend", "kept"), [(0.0, False), (0.1, True)])
def test_a_short_log_keeps_only_a_curve_that_clearly_shows(bend, kept):
    log = linear_log(OSCILLATOR, commands(0, 180), curve=lambda s: s + bend * s**2 / s.std(), noise=0.01)
    model = ph.identify(log)
    assert model.n_states == 2
    with torch.no_grad():
        z = model.reading(torch.tensor([[-0.5], [0.0], [0.5]]).double().expand(3, 2), log.u[:3] * 0)
    assert (z.diff(n=2, dim=0).abs().item() > 1e-9) == kept


def test_a_law_that_only_luck_supports_is_left_out():
    """On this noise, the best of the ramps in R gains seven nats."""
    rng = np.random.default_rng(0)
    log = linear_log(OSCILLATOR, rng.normal(size=80).repeat(3))
    log.z += 0.005 * torch.from_numpy(rng.normal(size=(240, 1)))
    assert ph.identify(log[:160]).summary.depends_on["R"] == []
