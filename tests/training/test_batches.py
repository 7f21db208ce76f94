import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline

import torchph as ph
from torchph.training import PortHamiltonianDataModule
from torchph.training.batches import Batches, Share
from torchph.training.windows import Channels, WindowTable, rollout_residuals

ALONE = Share(0, 1, None)


def numbered(count):
    return ph.Samples(x=np.arange(count), dx=np.zeros(count))


def numbers(batch):
    return batch.data.x[: batch.rows, 0].long().tolist()


@pytest.mark.parametrize("world", [2, 3])
def test_processes_share_each_batch_without_repeating_a_row(world):
    def epoch(share):
        return list(Batches(numbered(25), torch.arange(25), size=8, seed=1, share=share))

    alone = epoch(ALONE)
    assert sorted(row for batch in alone for row in numbers(batch)) == list(range(25))
    for whole, *shares in zip(
        alone, *(epoch(Share(rank, world, None)) for rank in range(world)), strict=True
    ):
        assert sorted(row for share in shares for row in numbers(share)) == numbers(whole)
        assert sum(share.weight for share in shares) / world == pytest.approx(whole.rows / 8)


def test_each_epoch_has_its_own_order():
    batches = Batches(numbered(25), torch.arange(25), size=8, seed=1, share=ALONE)
    assert [numbers(batch) for batch in batches] != [numbers(batch) for batch in batches]


def test_validation_samples_are_never_trained_on_and_the_map_is_not_copied(tmp_path):
    np.save(tmp_path / "x.npy", np.arange(100.0)[:, None])
    x = np.load(tmp_path / "x.npy", mmap_mode="r")
    data = PortHamiltonianDataModule(ph.Samples(x=x, dx=x), validation=0.2, batch_size=7)
    data._serve("samples", "zero", ALONE)
    loaders = data.train_dataloader(), *data.val_dataloader()
    training, validation = ([row for batch in loader for row in numbers(batch)] for loader in loaders)
    assert len(validation) == 20 and sorted(training + validation) == list(range(100))
    assert all(loader.table.x.data_ptr() == x.ctypes.data for loader in loaders)


@pytest.mark.parametrize(("count", "held"), [(2, [*range(16, 19), *range(116, 119)]), (5, range(200, 219))])
def test_logs_hold_out_their_ends_or_whole_runs(count, held):
    logs = [ph.Trajectory(t=np.arange(20), x=100 * i + np.arange(20)) for i in range(count)]
    data = PortHamiltonianDataModule(logs, validation=0.2)
    data._serve("samples", "zero", ALONE)
    assert [row for batch in data.val_dataloader()[0] for row in numbers(batch)] == list(held)
    assert not set(data.samples().x[:, 0].long().tolist()) & set(held)


def test_windows_avoid_gaps_missing_inputs_and_missing_first_states():
    t, x, u = np.r_[0:8, 100:112].astype(float), np.arange(20.0), np.ones(20)
    x[1], u[13] = np.nan, np.nan
    table = WindowTable([ph.Trajectory(t=t, x=x, u=u)], length=3, hold="cubic")
    assert table[torch.arange(len(table))].first[:, 0].tolist() == [0, 2, 3, 4, 8, 9, 14, 15, 16]


@pytest.mark.parametrize("hold", ["zero", "linear", "cubic"])
def test_the_true_model_has_no_rollout_error_on_an_uneven_clock(hold):
    rng = np.random.default_rng(0)
    t, u = 1e6 + np.cumsum(rng.uniform(0.05, 0.2, 12)), rng.normal(size=12)
    A, x = np.array([[0, 1.0], [-2, -0.3]]), [np.array([1.0, 0.0])]
    for k in range(11):
        law = {
            "zero": lambda s, k=k: u[k],
            "linear": lambda s: np.interp(s, t, u),
            "cubic": CubicSpline(t, u),
        }
        step = solve_ivp(
            lambda s, z, f=law[hold]: A @ z + [0, f(s)], t[k : k + 2], x[-1], rtol=1e-9, atol=1e-10
        )
        x.append(step.y[:, -1])
    x = np.array(x)
    y = x[:, 1].copy()
    x[6, 0] = np.nan
    model = ph.PortHamiltonian(2, 1, H=[[2, 0], [0, 1]], J=[[0, 1], [-1, 0]], R=[[0, 0], [0, 0.3]], G=[0, 1])
    table = WindowTable([ph.Trajectory(t=t, x=x, u=u, y=y)], length=4, hold=hold)
    errors = rollout_residuals(model, table[torch.arange(7)], Channels(2, 1), torch.ones(2).double())
    assert errors.shape == (7, 4, 3) and errors.abs().max() < 1e-5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"validation": 1.0}, "share from 0 to below 1"),
        ({"validation": 0.99}, "leaves none of the 10 samples"),
        ({"validation": ph.Samples(x=[[1, 2]], dx=[[1, 2]])}, "validation has 2 states"),
        ({"batch_size": 0}, "batch_size must be a whole number"),
        ({"hold": "spline"}, "hold must be"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        PortHamiltonianDataModule(numbered(10), **options)
