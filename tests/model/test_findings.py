import pickle

import pytest

import torchph as ph
from torchph.model.findings import Repair, Summary


def model_with(summary):
    model = ph.PortHamiltonian(1, H=[[1.0]], J=[[0.0]], R=[[1.0]])
    model.summary = summary
    return model


def test_a_warning_keeps_its_cause_through_pickle():
    warning = pickle.loads(pickle.dumps(ph.DataWarning("Text.", "misfit")))
    assert (str(warning), warning.cause, ph.DataWarning("Text.").cause) == ("Text.", "misfit", "other")


def test_causes_and_repairs_come_back_from_a_file(tmp_path):
    summary = Summary(warnings=["Text."], causes=["outliers"], repairs=[(1, "x1", "outliers", [[3, 5]])])
    ph.save(model_with(summary), tmp_path / "model.safetensors")
    loaded = ph.load(tmp_path / "model.safetensors").summary
    assert loaded.causes == ("outliers",) and loaded.repairs == (Repair(1, "x1", "outliers", ((3, 5),)),)


@pytest.mark.parametrize(
    "fields",
    [
        {"causes": ["misfit"]},
        {"repairs": [[0, "x1", "outliers"]]},
        {"repairs": [[0, "x1", "outliers", [[5, 3]]]]},
        {"repairs": [[-1, "x1", "outliers", []]]},
    ],
)
def test_a_file_with_impossible_findings_is_refused(tmp_path, fields):
    summary = Summary()
    vars(summary).update(fields)
    with pytest.raises(ValueError, match="summary"):
        ph.save(model_with(summary), tmp_path / "model.safetensors")
        ph.load(tmp_path / "model.safetensors")
