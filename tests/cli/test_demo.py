import re
import shlex
from functools import partial

import torch

import torchph as ph
from torchph.cli import circuit, demo, main
from torchph.cli.arguments import parse


def test_the_true_circuit_gives_the_shipped_samples():
    samples, truth = circuit.circuit_samples(), circuit.true_circuit()
    torch.testing.assert_close(truth(samples.x, samples.u), samples.dx)
    torch.testing.assert_close(truth.output(samples.x), samples.y)
    # The samples fall between the rows of the run that the figure draws through them.
    path = circuit.experiment(30, seed=circuit.SAMPLED_SEED).x
    assert torch.cdist(samples.x, (path[1:] + path[:-1]) / 2)[1:].amin(1).max() < 1e-3


def test_the_demo_fits_draws_and_prints_a_command_that_suits_its_logs(tmp_path, monkeypatch, capsys):
    # The solver's own tests follow it to convergence.
    monkeypatch.setattr(demo, "ConvexConcave", partial(ph.solvers.ConvexConcave, max_iterations=2))
    out = tmp_path / "my demo"
    assert main(["demo", "--out", str(out)]) == 0
    printed = capsys.readouterr().out
    errors = [float(error) for error in re.findall(r"(\S+)%$", printed, re.MULTILINE)]
    assert len(errors) == 4 and max(errors) < 10
    assert errors[-1] < errors[0]
    assert {path.name for path in out.glob("*.png")} == {"samples.png", "outputs.png", "energy.png"}
    options = parse(shlex.split(printed.splitlines()[-1])[1:])
    for path in (*options.logs, options.test):
        log = ph.read_log(path, time=options.time, states=options.state, inputs=options.input)
        run = ph.simulate(circuit.true_circuit(), [0.0, 0.0], log.t, log.u)
        assert 0.005 < (run.x - log.x).norm() / log.x.norm() < 0.02
