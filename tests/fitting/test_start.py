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
