import numpy as np
import pandas as pd
import pytest
import torch

import torchph as ph
from torchph.data.files import replacing
from torchph.solvers.differences import differences

X = np.arange(8.0).reshape(4, 2)


def test_a_flat_array_is_one_column():
    data = ph.Samples(x=X, dx=X, u=[1, 2, 3, 4])
    assert data.u.tolist() == [[1], [2], [3], [4]] and data.u.dtype == torch.float64


def test_pandas_brings_its_names_and_date_stamps_become_seconds():
    table = pd.DataFrame({"when": pd.date_range("2024-03-01", periods=3, freq="250ms"), "a": 1.0, "v": 2.0})
    log = ph.Trajectory(t=table["when"], x=table[["a"]], u=table["v"])
    assert log.t.tolist() == [0, 0.25, 0.5]
    assert (log.names.time, log.names.states, log.names.inputs) == ("when", ("a",), ("v",))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: ph.Samples(x=X, dx=np.where(X == 5, np.nan, X)), "dx is NaN in row 2, column 1"),
        (lambda: ph.Samples(x=X, dx=X[:3]), "dx has 3 rows but x has 4"),
        (lambda: ph.Samples(x=X, dx=X[:, 0]), "dx has 1 columns but x has 2"),
        (lambda: ph.Samples(x=X, dx=X, u=X[:, 0], y=X), "y has 2 columns but u has 1"),
        (lambda: ph.Samples(x=[["a"]], dx=[[1]]), "x must be a rectangular array"),
        (lambda: ph.Trajectory(t=[0, 1, 0.5, 2], x=X), "t must increase.* row 2"),
        (lambda: ph.Trajectory(t=range(4), x=X, u=[1, 2, 3]), "u has 3 rows but t has 4"),
        (lambda: ph.Trajectory(t=range(4), x=np.where(X == 2, np.inf, X)), "x is infinite in row 1"),
    ],
)
def test_bad_data_is_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_differences_are_exact_for_a_held_input_and_skip_gaps_and_missing_cells():
    t = np.array([0, 1, 2, 3, 4, 5, 6, 50, 51, 52.0])
    u = np.arange(10.0)
    x = np.r_[0, np.cumsum(u[:-1] * np.diff(t))]
    x[3] = np.nan
    samples = differences([ph.Trajectory(t=t, x=x, u=u)])
    assert samples.u.flatten().tolist() == samples.dx.flatten().tolist() == [0, 1, 4, 5, 7, 8]


def test_a_failed_write_leaves_the_earlier_file_whole(tmp_path):
    target = tmp_path / "result.txt"
    target.write_text("earlier")
    with pytest.raises(OSError, match="full"), replacing(target) as scratch:
        scratch.write_text("half")
        raise OSError("The disk is full.")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


def test_a_replaced_file_keeps_its_mode_whatever_its_writer_does(tmp_path):
    (plain := tmp_path / "plain").touch()
    for mode in (None, 0o600, 0o664):
        if mode:
            (tmp_path / "model").chmod(mode)
        with replacing(tmp_path / "model") as scratch:
            scratch.chmod(0o700)
        assert (tmp_path / "model").stat().st_mode & 0o777 == (mode or plain.stat().st_mode & 0o777)
