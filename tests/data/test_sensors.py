import numpy as np
import pandas as pd
import pytest
import torch

import torchph as ph
from torchph.cleaning.missing import filled, resampled, with_inputs_filled
from torchph.data.angles import principal, unwrapped, wrapped
from torchph.data.trajectory import as_logs
from torchph.solvers.differences import differences

T, NAN = np.arange(5.0), np.nan


def test_a_log_may_hold_sensors_alone():
    log = ph.Trajectory(t=T, z=[1, NAN, 3, 4, 5])
    assert (log.n_states, log.n_inputs, log.n_sensors, log.u, log.y) == (0, 0, 1, None, None)
    assert log[2:4].z.tolist() == [[3], [4]] and "sensors=('z1',)" in repr(log)


def test_a_batch_splits_into_its_runs():
    z = np.arange(30.0).reshape(3, 5, 2)
    logs = as_logs(ph.Trajectory(t=T, u=z[..., :1], z=z, names=ph.Names(sensors=["a", "b"])))
    assert [log.z.tolist() for log in logs] == z.tolist() and logs[2].names.sensors == ("a", "b")
    with pytest.raises(ValueError, match=r"u has shape \(5, 1\) but z has"):
        ph.Trajectory(t=T, u=T, z=z)


def test_logs_must_share_their_sensors():
    table = pd.DataFrame({"a": T, "b": -T})
    first, swapped = (ph.Trajectory(t=T, z=table[columns]) for columns in (["a", "b"], ["b", "a"]))
    assert as_logs([first, swapped])[1].z.equal(first.z)
    with pytest.raises(ValueError, match="1 sensors"):
        as_logs([first, ph.Trajectory(t=T, z=T)])


def test_differences_leave_the_sensors_out():
    assert differences([ph.Trajectory(t=T, x=T, z=T)]).names.sensors == ()


def test_sensors_are_read_from_a_file(tmp_path):
    path = tmp_path / "log.csv"
    path.write_text("t,u,level,flow\n0,1,5,7\n1,2,,8\n2,3,6,9\n")
    log = ph.read_log(path, time="t", inputs="u", sensors=["flow", "level"])
    np.testing.assert_equal(log.z.numpy(), [[7, 5], [8, NAN], [9, 6]])
    assert log.names.sensors == ("flow", "level")
    for roles in ({"inputs": "level"}, {"states": "level"}, {"outputs": "level"}, {"time": "level"}):
        with pytest.raises(ValueError, match="given both"):
            ph.read_log(path, **{"time": "t", "sensors": "level"} | roles)
    with pytest.raises(ValueError, match="as sensors"):
        ph.read_log(path, time="t", inputs="u", outputs=["flow", "level"])


def test_angles_move_by_whole_turns():
    x = torch.linspace(-20, 20, 50, dtype=torch.float64)[:, None].repeat(1, 2)
    np.testing.assert_allclose(principal(x), np.angle(np.exp(1j * x.numpy())), atol=1e-14)
    near = wrapped(x, torch.tensor([0.0, 3.0]), (1,))
    np.testing.assert_allclose(near[:, 1], 3 + np.angle(np.exp(1j * (x[:, 1].numpy() - 3))), atol=1e-14)
    assert torch.equal(near[:, 0], x[:, 0])
    x[7] = NAN
    np.testing.assert_allclose(unwrapped(principal(x), [0])[:, 0], x[:, 0] + 6 * np.pi, atol=1e-13)


@pytest.mark.parametrize(("hold", "expected"), [("zero", [1, 1, 1, 5, 5]), ("cubic", [1, 1, 3, 5, 5])])
def test_missing_inputs_are_held_or_joined(hold, expected):
    log = ph.Trajectory(t=T, u=[NAN, 1, NAN, 5, NAN], z=[NAN, 1, 2, 3, 4])
    whole = with_inputs_filled(log, hold)
    assert whole.u[:, 0].tolist() == expected and whole.z[0].isnan() and log.u[0].isnan()
    assert resampled(log.t, log.u, log.t[:1] + 9, hold).tolist() == [[5]]
    assert filled(log.t, log.u * NAN, hold).isnan().all()
