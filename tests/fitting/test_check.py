import pytest
import torch

import torchph as ph
from benchmarks.textbook import MOTOR


def test_an_unchanged_rig_passes_and_is_scored(motor):
    before = [own.clone() for own in motor.parameters()]
    for seed, noise in [(1, 0.01), (2, 0.01), (3, 0.05)]:
        log = MOTOR.log(seed, noise)
        found = ph.check(motor, log)
        assert not found.changed and not found.moved and "has not changed" in str(found)
        assert found.errors["current"] == pytest.approx(noise * float(log.z[:, 0].std()), rel=0.1)
    assert motor.summary is not None and all(map(torch.equal, before, motor.parameters()))


def test_the_constants_that_moved_are_named_with_their_values(motor):
    found = ph.check(motor, MOTOR.log(1, r=1.32))
    assert found.changed and found.moved == ("r",) and "r: from 1.2 to 1.32" in str(found)
    assert found.remaining["current"] < 1.2 * found.expected["current"] < found.errors["current"] / 3
    both = ph.check(motor, MOTOR.log(2, r=1.8, L=0.012))
    assert both.moved == ("r", "L") and both.shifts["L"].after == pytest.approx(0.012, rel=0.01)


@pytest.mark.parametrize(
    ("change", "name", "value"),
    [
        ({"R": "0.1/hypot(p/m, 0.01)"}, "dry friction in p", 0.1),
        ({"source": [0, -0.05]}, "a constant source in p", -0.05),
        ({"constants": {"k": 2.1}}, "k", 2.1),
    ],
)
def test_a_missing_term_or_a_fixed_constant_can_move_too(spring, logged, change, name, value):
    model = spring(fixed=["k"])
    ph.fit(model, logged(spring(), 0))
    found = ph.check(model, logged(spring(**change), 1))
    assert found.moved == (name,) and found.shifts[name].after == pytest.approx(value, rel=0.05)


def test_a_block_of_a_network_that_was_never_fitted_is_named(spring, logged):
    def network(b):
        return ph.interconnect({"left": spring(), "right": spring(constants={"b": b})}, [[0, -1], [1, 0]])

    assert not ph.check(network(0.4), logged(network(0.4), 0)).changed
    assert ph.check(network(0.4), logged(network(0.8), 0)).moved == ("right.b",)


def test_a_change_that_nothing_explains_is_still_one(spring, logged):
    model, log = spring(), logged(spring(), 1)
    ph.fit(model, logged(spring(), 0))
    hum = 0.05 * torch.sin(17 * log.t)[:, None]
    found = ph.check(model, ph.Trajectory(t=log.t, x=log.x + hum, u=log.u, names=log.names))
    assert found.changed and not found.moved


def test_what_cannot_be_checked_is_refused(spring, logged):
    log, kernel = logged(spring(), 0), ph.kernels.Constant()
    with pytest.raises(TypeError, match="PortHamiltonian"):
        ph.check("model.safetensors", log)
    features = ph.features.RandomFourier(4)
    with pytest.raises(ValueError, match="never fitted"):
        ph.check(
            ph.PortHamiltonian(2, 1, H=torch.eye(2), J=kernel, R=kernel, G=kernel, features=features), log
        )
    with pytest.raises(ValueError, match="force"):
        ph.check(spring(), MOTOR.log(0))
