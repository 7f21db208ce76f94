import pytest

import torchph as ph
from benchmarks.textbook import MOTOR


@pytest.mark.parametrize(
    ("lack", "words"),
    [
        ({"R": "0.1/hypot(p/m, 0.01)"}, "dry friction in p, of 0."),
        ({"source": [0, -0.2]}, "a constant source in p, of -0."),
        ({"H": "q**4"}, "an energy that is quartic in q"),
    ],
)
def test_what_the_equations_lack_is_added_and_the_constants_stay_true(spring, logged, miss, lack, words):
    start, true = spring(constants={"m": 1.0, "k": 1.0, "b": 0.2}), spring(**lack)
    model = ph.identify(logged(true, 0), start=start)
    (line,) = model.summary.structure
    assert line.startswith(f"Added to the start: {words}") and miss(model, true) < 0.005
    for name, own in model.summary.constants.items():
        assert own.value == pytest.approx(true.constants[name], rel=0.02) == model.constants[name]
    assert dict(start.constants) == {"m": 1.0, "k": 1.0, "b": 0.2} and start.summary is None


def test_nothing_is_added_to_equations_that_are_right(motor):
    model = ph.identify(MOTOR.log(1, r=1.5), start=motor)
    assert "No term was added" in str(model.summary) and len(list(model.parameters())) == len(MOTOR.true)
    assert model.constants["r"] == pytest.approx(1.5, rel=0.01) != motor.constants["r"]


def test_an_identified_model_is_updated_and_keeps_its_terms(identified, spring, logged, miss, tmp_path):
    true, before = spring(H="q**4", R="0.1/hypot(p/m, 0.01)", constants={"k": 2.4}), str(identified.summary)
    model = ph.identify(logged(true, 0), start=identified)
    *kept, added = model.summary.structure
    assert kept == list(identified.summary.structure) and "dry friction in p" in added
    assert miss(model, true) < 0.01 < miss(identified, true) / 10 and str(identified.summary) == before
    ph.save(model, tmp_path / "model")
    again = ph.identify(logged(true, 1), start=ph.load(tmp_path / "model"))
    assert again.summary.structure[:-1] == model.summary.structure and miss(again, true) < 0.01


def test_a_load_is_found_from_the_current_alone_and_has_its_own_power(logged):
    motor = MOTOR.equations | {"sensors": {"current": "flux / L"}, "fixed": ["K"]}
    constants = {"L": 0.3, "r": 1.2, "K": 0.5, "inertia": 0.1, "b": 0.1}
    true = ph.from_equations(**motor, constants=constants, source=[0, -0.1])
    model = ph.identify(logged(true, 0), start=ph.from_equations(**motor, constants=constants))
    (line,) = model.summary.structure
    assert line.startswith("Added to the start: a constant source in momentum") and "source in flux" in line
    assert float(model.source_power([0.0, 0.1]).detach()) == pytest.approx(-0.1, rel=0.05)


def test_a_dead_time_is_found_unless_it_is_given(spring, logged):
    log = logged(spring(delay=0.1), 0)
    assert float(ph.identify(log, start=spring()).delay) == pytest.approx(0.1, abs=0.003)
    assert float(ph.identify(log, start=spring(), delay=0.099).delay) == 0.099


def test_what_cannot_be_a_start_is_refused(spring, logged):
    log = logged(spring(), 0)
    with pytest.raises(TypeError, match=r"ph\.load"):
        ph.identify(log, start="model.safetensors")
    with pytest.raises(ValueError, match="leave out hidden="):
        ph.identify(log, start=spring(), hidden=1)
    with pytest.raises(ValueError, match="needs logs"):
        ph.identify(ph.Samples(x=log.x, dx=log.x, u=log.u), start=spring())
