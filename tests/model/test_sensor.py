import copy

import numpy as np
import pytest
import torch
from torch import nn

import torchph as ph
from torchph.features.terms import Affine
from torchph.model.findings import Summary
from torchph.model.learned import InputMap
from torchph.model.sensor import Readout, Sensor

X, U = np.array([[1.0, 2], [3, -1], [0, 5]]), np.array([[2.0], [-1], [4]])


def oscillator(**wiring):
    return ph.PortHamiltonian(2, 1, H=np.eye(2), J=[[0, 1], [-1, 0]], R=np.eye(2), G=[0, 1], **wiring)


def affine(kind, rows):
    """A learned part whose coefficients are `rows`: the constant, then one for each variable."""
    gain = torch.tensor(rows, dtype=torch.float64)[..., None]
    zero = gain.new_zeros(len(rows) - 1)
    part = kind(Affine(zero, zero + 1), gain)
    nn.init.ones_(part.weight)
    return part


def learned():
    return Sensor(affine(Readout, [[1], [2], [0], [3]]), affine(InputMap, [[-1], [4]]))


class Scaled(nn.Module):
    def __init__(self, gain=1.0):
        super().__init__()
        self.gain = nn.Parameter(torch.tensor(gain))

    def forward(self, x, v):
        return self.gain * x[:, 0].abs() + v[:, 0]


@pytest.mark.parametrize(
    ("make", "expected"),
    [
        (lambda: [0, 2], 2 * X[:, 1:]),
        (lambda: [[1, 0, 3], [0, 1, 0]], X + U * [3, 0]),
        (lambda: Scaled(2.0), 2 * abs(X[:, :1]) + U),
        (learned, 5 * (1 + 2 * X[:, :1] + 3 * U) - 1),
    ],
)
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_a_sensor_reads_casts_and_saves(make, expected, dtype, tmp_path):
    names = ph.Names(sensors=["a", "b"][: expected.shape[1]])
    model = oscillator(sensor=make(), delay=0.25, names=names).to(dtype)
    ph.save(model, tmp_path / "m")
    for each in (model, copy.deepcopy(model), ph.load(tmp_path / "m", modules={"sensor": Scaled()})):
        torch.testing.assert_close(each.reading(X, U), torch.tensor(expected, dtype=dtype))
        torch.testing.assert_close(each.delay, torch.tensor([0.25], dtype=dtype))
        assert (each.n_sensors, each.names.sensors) == (expected.shape[1], names.sensors)
    assert model.reading(X[:, None], U).shape == (3, 3, expected.shape[1])
    assert torch.equal(model.reading(X), model.reading(X, [0]))


def test_a_sensor_sees_the_mapped_input():
    model = oscillator(sensor=[0, 0, 1])
    model.input_map = affine(InputMap, [[1], [2]])
    np.testing.assert_allclose(model.reading(X, U).detach(), 1 + 3 * U)


def test_a_model_without_inputs_has_sensors():
    model = ph.PortHamiltonian(2, H=np.eye(2), J=np.zeros((2, 2)), R=np.eye(2), sensor=lambda x, v: x**2)
    np.testing.assert_allclose(model.reading(X), X**2)
    with pytest.raises(ValueError, match="no inputs"):
        model.delay = 1


def test_names_and_count_follow_an_assigned_sensor():
    model = oscillator()
    model.sensor, model.delay = np.eye(2), 2
    assert (model.n_sensors, model.names.sensors, model.delay.tolist()) == (2, ("z1", "z2"), [2])
    model.names = ph.Names(states=["q", "p"], inputs="f", outputs="v")
    assert model.names.sensors == ("z1", "z2")
    model.sensor = None
    assert (model.n_sensors, model.names.sensors) == (0, ())
    with pytest.raises(ValueError, match="no sensors"):
        model.reading(X)


@pytest.mark.parametrize(
    ("wiring", "message"),
    [
        ({"sensor": np.eye(4)}, "2 columns"),
        ({"sensor": [np.nan, 0]}, "NaN"),
        ({"sensor": lambda x: x}, "function of states"),
        ({"sensor": lambda x, v: x[0]}, "one row for each state"),
        ({"sensor": [1, 0], "names": ph.Names(sensors=["a", "b"])}, "2 sensors"),
        ({"delay": -1}, "not negative"),
        ({"delay": np.inf}, "finite"),
        ({"delay": [1, 2]}, "1 inputs"),
    ],
)
def test_bad_wiring_is_refused(wiring, message):
    with pytest.raises(ValueError, match=message):
        oscillator(**wiring)


def test_the_evidence_in_a_summary_is_printed_and_saved(tmp_path):
    model = oscillator()
    model.summary = Summary(
        validation={"model": {"level": np.float32(0.25)}, "linear": {"level": np.inf}},
        orders=[[np.int64(1), 0.5, -3.0], (2, torch.tensor(0.25), -9.0)],
    )
    assert "level: 0.25 (best linear model: inf)" in str(model.summary)
    ph.save(model, tmp_path / "m")
    loaded = ph.load(tmp_path / "m").summary
    assert loaded == model.summary != Summary() and loaded.orders == ((1, 0.5, -3), (2, 0.25, -9))
