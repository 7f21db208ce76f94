import zipfile

import numpy as np
import pytest

import torchph as ph
from benchmarks.exported import COMPILER, disagreement, in_fmu, simulated
from torchph.export.fmu import fmu_archive

fmpy = pytest.importorskip("fmpy")
pytestmark = pytest.mark.skipif(COMPILER is None, reason="There is no C compiler.")
RANDOM = np.random.default_rng(0)
T = np.cumsum(RANDOM.uniform(0.02, 0.3, 100))
U = np.r_[[[0.5]], RANDOM.uniform(-1, 1, (99, 1))]


@pytest.fixture
def exported(tmp_path):
    def export(model):
        from fmpy.validation import validate_fmu

        (file := tmp_path / "rig.fmu").write_bytes(fmu_archive(model, "rig"))
        assert validate_fmu(str(file)) == []
        return file

    return export


def test_an_fmu_starts_at_rest_and_follows_simulate_in_seconds(build, exported):
    units = {"t": "ms", "<q>": "µm", "force": "N"}
    names = ph.Names(states=["<q>", "speed\n"], inputs="force", outputs="speed\n", sensors="z", units=units)
    model = build("spring", names=names, sensor=[[1, 0, 2]], delay=0.45)
    model.output_offset += 3
    signals = in_fmu(file := exported(model), T / 1000, U)
    assert list(signals) == ["force", "<q>", "speed?", "speed? (output)", "z"]
    # 2 q + q³ = 0.5
    rest = [max(np.roots([1, 0, 2 + 1e-6, -0.5]).real), 0]
    found = np.transpose(list(signals.values())[1:])
    assert disagreement([found], [simulated(model, rest, T, U, "zero")]) < 1e-6
    assert [each.unit for each in fmpy.read_model_description(file).modelVariables[:3]] == ["N", "µm", None]
    assert not [name for name in zipfile.ZipFile(file).namelist() if "fmi2" in name]


def test_an_fmu_takes_a_first_state_and_ramps_and_declares_its_feedthrough(build, exported):
    model = build("spring", sensor=[[1, 0, 2], [1, 0, 0]])
    file, start = exported(model), {"start_at_rest": False, "start_x1": 0.7, "start_x2": -0.2}
    found = np.transpose(list(in_fmu(file, T, U, ramps=True, **start).values())[1:])
    assert disagreement([found], [simulated(model, [0.7, -0.2], T, U, "linear")]) < 1e-6
    run = fmpy.simulate_fmu(file, stop_time=4, output_interval=0.5, start_values=start)
    free = simulated(model, [0.7, -0.2], np.arange(9) / 2, np.zeros((9, 1)), "zero")
    np.testing.assert_allclose(run["z2"], free[:, 0], atol=1e-6)
    outputs = fmpy.read_model_description(file).outputs
    assert [len(each.dependencies or ()) for each in outputs] == [0, 0, 0, 1, 0]


def test_a_model_with_no_rest_under_its_first_input_starts_still(build, exported):
    signals = in_fmu(exported(build("friction")), T[:2], U[:2])
    assert abs(signals["x2"][0]) < 1e-6 < signals["x2"][1]


def test_a_missing_compiler_is_named(build, monkeypatch, tmp_path):
    monkeypatch.delenv("CC", raising=False)
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(ValueError, match="no C compiler was found"):
        fmu_archive(build("spring"))
