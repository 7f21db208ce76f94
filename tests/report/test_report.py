import json
import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from matplotlib.backends.backend_agg import FigureCanvasAgg
from scipy.signal import lsim

import torchph as ph
from torchph.cleaning.missing import with_inputs_filled
from torchph.model.findings import Repair, Summary
from torchph.model.region import Region
from torchph.report.balance import ARBITRARY
from torchph.report.fit_figure import fit_figure
from torchph.report.frequency import frequency_figure
from torchph.report.model_figures import energy_figure, order_figure
from torchph.report.numbers import dynamics
from torchph.report.page import write_report
from torchph.report.residuals import correlation, residual_figure
from torchph.report.runs import free_run
from torchph.report.scores import add_band, compare
from torchph.report.verdict import verdict

J, R, G = np.array([[0, 1.0], [-1, 0]]), np.diag([0, 0.5]), np.array([[0], [1.0]])


def oscillator(**names):
    return ph.PortHamiltonian(2, 1, H=np.eye(2), J=J, R=R, G=G, names=ph.Names(**names))


def exact_log(rows=120, **names):
    t = 0.1 * np.arange(rows)
    u = np.random.default_rng(0).normal(size=rows // 10).repeat(10)
    _, y, x = lsim((J - R, G, G.T, 0), u, t, X0=[1, 0], interp=False)
    return ph.Trajectory(t=t, x=x, u=u, y=y, names=ph.Names(**names))


def box(half_width, periodic=(False, False)):
    zero = torch.zeros(2, dtype=torch.float64)
    return Region(zero, zero + half_width, torch.tensor(periodic), zero[None], 10.0)


def score(model, data, **options):
    return compare(model, data, source="log.csv", role="train", **options)


def test_the_error_is_the_rms_over_the_readings_that_exist():
    log, model = exact_log(), oscillator()
    model.output_offset += 2
    log.y += 2
    log.x[1:, 0] += 0.25
    log.x[100:, 0] = torch.nan
    errors = score(model, log).errors()
    assert errors["x1"].rms == pytest.approx(0.25 * math.sqrt(99 / 100), rel=1e-5)
    assert errors["x1"].relative == pytest.approx(errors["x1"].rms / log.x[:100, 0].numpy().std())
    assert errors["x2"].rms < 1e-5 and errors["y1"].rms < 1e-5


def test_samples_are_scored_by_their_derivatives():
    log = exact_log()
    dx = log.x.numpy() @ (J - R).T + log.u.numpy() @ G.T
    errors = score(oscillator(), ph.Samples(x=log.x, dx=dx + np.array([0.5, 0]), u=log.u)).errors()
    assert {name: error.rms for name, error in errors.items()} == pytest.approx({"dx1/dt": 0.5, "dx2/dt": 0})


def test_a_run_starts_from_the_first_complete_row_and_afresh_after_a_long_pause():
    one = exact_log()
    log = ph.Trajectory(t=torch.cat([one.t, one.t + 1000]), x=one.x.repeat(2, 1), u=one.u.repeat(2, 1))
    log.x[:3, 1] = torch.nan
    comparison = score(oscillator(), log)
    assert [len(run) for run in comparison.runs] == [117, 120]
    assert comparison.errors()["x1"].rms < 1e-5
    assert any("afresh" in note for note in comparison.notes)


def test_with_hidden_states_fifty_rows_set_the_start_and_are_not_scored():
    full, model = exact_log()[20:], oscillator()
    model.n_hidden = 1
    comparison = score(model, ph.Trajectory(t=full.t, x=full.x[:, 0], u=full.u))
    assert comparison.scored.tolist() == [False] * 50 + [True] * 50
    torch.testing.assert_close(comparison.runs[0].x, full.x, atol=1e-3, rtol=0)


def test_angles_are_compared_around_the_circle():
    log, model = exact_log(), oscillator()
    model.region = box(10.0, periodic=(True, False))
    log.x[60:, 0] += 2 * math.pi
    assert score(model, log).errors()["x1"].rms < 1e-5


@pytest.mark.parametrize(("hold", "expected"), [("zero", [1, 1, 1, 4, 4]), ("cubic", [1, 1, 2, 4, 4])])
def test_missing_inputs_are_filled_as_the_model_holds_them(hold, expected):
    log = ph.Trajectory(t=[0, 1, 2, 4, 5], x=np.zeros(5), u=[np.nan, 1, np.nan, 4, np.nan])
    assert with_inputs_filled(log, hold).u[:, 0].tolist() == expected
    assert log.u.isnan().sum() == 3


def test_a_spline_does_not_swing_across_a_gap():
    integrator = ph.PortHamiltonian(1, 1, H=[[1.0]], J=[[0.0]], R=[[0.0]], G=[[1.0]])
    integrator.hold = "cubic"
    t = np.r_[np.arange(6), 100 + np.arange(6)]
    u = np.array([0, 0, 0, 0, -1, 0, 0, -1, 0, 0, 0, 0])
    run = free_run(integrator, torch.zeros(1), ph.Trajectory(t=t, x=np.zeros(12), u=u))
    assert run.t.tolist() == t.tolist()
    assert abs(run.x[6] - run.x[5]) < 0.5


@pytest.mark.parametrize(("n", "panels"), [(1, 1), (3, 3), (5, 3), (20, 6)])
def test_the_energy_figure_takes_any_number_of_states(n, panels):
    model = ph.PortHamiltonian(n, H=np.eye(n), J=np.zeros((n, n)), R=np.eye(n))
    x = torch.randn(30, n, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    drawn = [axes for axes in energy_figure(model, x, {}, ARBITRARY).axes if axes.get_label() != "<colorbar>"]
    assert len(drawn) == panels
    assert all(axes.get_xlabel() and axes.get_ylabel() for axes in drawn)


def test_the_fit_figure_shows_the_band_and_the_excursion_inside_its_frame():
    model = oscillator()
    model.region, model.summary = box(0.9), Summary(validation={"model": {"x1": 0.1, "x2": 0.1}})
    add_band(model, comparison := score(model, exact_log()))
    figure = fit_figure(comparison, {"t": "s"})
    entries = {text.get_text() for text in figure.legends[0].texts}
    assert entries == {"measured", "simulated", "90% band", "outside the region of the data"}
    FigureCanvasAgg(figure).draw()
    assert not any(
        axes.get_tightbbox().overlaps(figure.legends[0].get_window_extent()) for axes in figure.axes
    )
    assert figure.axes[-1].get_xlabel() == "t (s)"


def test_users_text_stays_text(tmp_path):
    names = {"time": "$\\t$", "states": ["<script>", "$\\frac$ 水"], "inputs": "_u$"}
    model = oscillator(**names)
    model.summary = Summary(structure=["H depends on <script>."], history=[1.0, 0.01])
    comparison = compare(model, exact_log(**names), source="<b>$^$.csv", role="train")
    write_report(tmp_path, model, [comparison], warnings=["<img>"])
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "H depends on &lt;script&gt;." in page and "&lt;img&gt;" in page
    assert "<script>" not in page and "<b>" not in page
    for name in (
        "train-1.png",
        "energy.png",
        "power.png",
        "convergence.png",
        "correlations.png",
        "frequency.png",
    ):
        assert f'id="{name}"' in page and (tmp_path / name).read_bytes().startswith(b"\x89PNG")


def test_a_run_that_diverges_is_reported_without_a_score(tmp_path):
    class Cliff(torch.nn.Module):
        def forward(self, x):
            return -(x[..., 0] ** 4)

    model = ph.PortHamiltonian(1, H=Cliff(), J=[[0.0]], R=[[1.0]])
    comparison = score(model, ph.Trajectory(t=np.arange(5), x=np.ones(5)))
    write_report(tmp_path, model, [comparison])
    scores = json.loads((tmp_path / "scores.json").read_text())["files"][0]
    assert scores["errors"] == {"x1": {"rms": None, "relative": None}}
    assert "failed" in scores["failure"] and scores["rows_scored"] == 0
    assert "The free run failed" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_a_model_seen_only_by_sensors_is_reported_with_its_evidence(tmp_path, monkeypatch):
    model, full = oscillator(), exact_log()
    model.sensor, model.delay, model.n_hidden = [1, 2], 1.0, 2
    model.summary = Summary(
        validation={"model": {"z1": 0.125}, "linear": {"z1": math.inf}},
        orders=[(2, 0.01, -900.0), (1, 0.5, 40.0), (3, math.nan, math.inf)],
    )
    monkeypatch.setattr("torchph.report.runs.initial_state", lambda model, log: full.x[0])
    log = ph.Trajectory(t=full.t, u=full.u, z=full.t)
    model.names = replace(model.names, units={"t": "s"})
    write_report(tmp_path, model, [score(model, log)])
    page, scores = (
        (tmp_path / "report.html").read_text("utf-8"),
        json.loads((tmp_path / "scores.json").read_text()),
    )
    for words in ("Sensors: z1", "<td>1 s</td>", "z = h(x, v)", "z1: 0.125 (best linear", "orders.png"):
        assert words in page
    assert scores["validation"] == {"model": {"z1": 0.125}, "linear": {"z1": None}}
    assert scores["orders"][2] == {"order": 3, "error": None, "score": None}
    error, excess = (axes.lines[0].get_ydata() for axes in order_figure(model.summary.orders, 2).axes)
    np.testing.assert_equal([error, excess], [[0.5, 0.01, np.nan], [940, 0, np.nan]])
    with pytest.raises(ValueError, match="has 1 sensors, but the model has 0"):
        score(oscillator(), log)


def test_repaired_readings_are_marked_and_not_scored():
    log = exact_log()
    log.x[40:43, 1] = -999
    comparison = score(oscillator(), log, repairs=[Repair(0, "x2", "outliers", [(40, 43)])])
    assert comparison.errors()["x2"].rms < 1e-5 and log.x[40, 1] == -999
    marks = [
        line.get_xdata().tolist()
        for axes in residual_figure([comparison], {}).axes
        for line in axes.lines
        if line.get_label().startswith("repaired")
    ]
    assert marks == [[4.0]]


def test_a_repaired_sample_is_not_scored():
    log = exact_log()
    samples = ph.Samples(x=log.x, dx=log.x.numpy() @ (J - R).T + log.u.numpy() @ G.T, u=log.u)
    samples.dx[7, 0] = 50
    comparison = score(oscillator(), samples, repairs=[Repair(0, "dx1/dt", "outliers", [(7, 8)])])
    assert comparison.errors()["dx1/dt"].rms < 1e-12 and comparison.scored.sum() == 119


def test_correlations_are_those_of_numpy_and_peak_at_the_lead():
    u = np.random.default_rng(0).normal(size=300)
    residual = np.roll(u, 4) + 1
    sums = np.correlate(residual - residual.mean(), u - u.mean(), "full")[299 - 10 : 299 + 11]
    np.testing.assert_allclose(correlation(residual, u, 10), sums / (300 * u.var()), atol=1e-12)
    assert correlation(residual, u, 10).argmax() == 10 + 4


def test_the_frequency_response_is_the_transfer_function_with_its_delay():
    model, log = oscillator(), exact_log()
    model.delay = 0.3
    figure = frequency_figure(
        model, dynamics(model, log.x, log.u, {"x1": 0}, None), ["x1"], log.t, {"t": "s"}
    )
    (f, gain), (_, phase) = (figure.axes[i].lines[0].get_data() for i in (0, 1))
    s = 2j * np.pi * f
    np.testing.assert_allclose(
        10 ** (gain / 20) * np.exp(1j * np.radians(phase)), np.exp(-0.3 * s) / (s**2 + s / 2 + 1), rtol=1e-6
    )


def noisy(model, seed, level, role):
    log = exact_log(2000)
    log = ph.Trajectory(t=log.t, x=log.x.clone(), u=log.u)
    log.x[1:] += level * torch.tensor(np.random.default_rng(seed).normal(size=(1999, 2)))
    return compare(model, log, source="log.csv", role=role)


@pytest.mark.parametrize(
    ("held_out", "tested", "headline", "phrases"),
    [
        (0.02, 0.02, "well.", ["3 times this model's error", "no model can do much better"]),
        (0.2, 0.2, "fairly well.", ["10 times the noise"]),
        (0.02, 0.6, "poorly.", ["Beware: The error of x", "30 times as large on the test file"]),
    ],
)
def test_the_verdict_weighs_the_error_against_its_rivals(held_out, tested, headline, phrases):
    model, errors = oscillator(), {"model": held_out, "linear": 3 * held_out}
    summary = Summary(validation={who: {"x1": e, "x2": e} for who, e in errors.items()})
    first, *rest = verdict(summary, [noisy(model, 0, 0.02, "train"), noisy(model, 1, tested, "test")], [], {})
    assert first == f"This model predicts new data {headline}"
    assert all(phrase in " ".join(rest) for phrase in phrases), rest


def test_the_verdict_claims_nothing_from_training_data_and_passes_warnings_on():
    lines = verdict(Summary(), [score(oscillator(), exact_log())], ["u is 1.5 throughout. Vary it."], {})
    assert lines[0].startswith("Nothing shows yet") and lines[-1] == "Beware: u is 1.5 throughout."


def test_ten_rows_earn_no_praise():
    summary, model = Summary(validation={"model": {"x1": 1e-6, "x2": 1e-6}}), oscillator()
    short = score(model, exact_log(10))
    assert "too few rows" in verdict(summary, [short], [], {})[0]
    tested = compare(model, exact_log(), source="test.csv", role="test")
    assert verdict(summary, [short, tested], [], {})[0] == "This model predicts new data well."
