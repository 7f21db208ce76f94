"""A model keeps no rows of its data, but for kernel centres."""

from pathlib import Path

import pytest
import safetensors.torch
import torch

import torchph as ph
from torchph.model.findings import Posterior
from torchph.model.region import Region

SAVED = Path(__file__).parent / "saved"


def values_kept(path, rows):
    """Return how many of the numbers in the rows stand anywhere in the file."""
    stored = torch.cat([tensor.double().flatten() for tensor in safetensors.torch.load_file(path).values()])
    return int(torch.isin(rows.flatten(), stored).sum())


@pytest.mark.parametrize("n", [1, 3, 12])
def test_a_region_and_a_posterior_keep_their_reach_but_no_row(n, tmp_path):
    rows = 5 + torch.randn(60, n + 1, dtype=torch.float64, generator=torch.Generator().manual_seed(n))
    x, u = rows[:, :n], rows[:, n:]
    model = ph.PortHamiltonian(n, 1, H=torch.eye(n), J=torch.zeros(n, n), R=torch.eye(n), G=torch.ones(n))
    model.region = Region(x.mean(0), 5 * x.std(0), torch.zeros(n, dtype=torch.bool), x, 0.3)
    model.posterior = Posterior(rows.new_ones(0, 0), rows.new_ones(0), x, u, rows.new_ones(n + 1))
    ph.save(model, tmp_path / "model")
    assert values_kept(tmp_path / "model", rows) == 0
    assert not model.region(x).any() and model.region(x + 100).all()
    kept = torch.cat([model.posterior.x, model.posterior.u], 1)
    torch.testing.assert_close(kept.T.cov(), rows.T.cov(), rtol=0, atol=0.1)
    loaded = ph.load(tmp_path / "model")
    assert torch.equal(loaded.posterior.x, model.posterior.x)
    assert torch.equal(loaded.region.landmarks, model.region.landmarks)


@pytest.mark.parametrize("version", [1, 2])
def test_an_old_file_opens_with_its_rows_and_is_saved_without(version, tmp_path):
    file = SAVED / f"v{version}-identified.safetensors"
    model, stored = ph.load(file), safetensors.torch.load_file(file)
    ph.save(model, tmp_path / "model")
    assert torch.equal(model.posterior.x, stored["posterior.x"])
    assert torch.equal(model.region.landmarks, stored["region.landmarks"])
    again = ph.load(tmp_path / "model")
    for points in (again.posterior.x, again.region.landmarks):
        assert not torch.isin(points, torch.cat([model.posterior.x, model.region.landmarks])).any()
    assert again.summary == model.summary


def test_kernel_centres_hold_only_the_states_that_the_kernel_reads(tmp_path):
    x = torch.randn(8, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    H, R = ph.kernels.Gaussian(1.0, dims=[0]), ph.kernels.Constant()
    model = ph.PortHamiltonian(2, H=H, J=[[0, 1], [-1, 0]], R=R, features=ph.features.Exact(x))
    ph.save(model, tmp_path / "model")
    assert [values_kept(tmp_path / "model", column) for column in x.T] == [8, 0]
