import copy

import numpy as np
import pytest
import torch
import yaml

import torchph as ph
from tests.model.rigs import BOOST, CART_POLE, MOTOR, PENDULUM, RIGS
from torchph.compiled import Lowered
from torchph.model import from_equations


def points(model, low=0.1):
    generator = torch.Generator().manual_seed(0)
    values = torch.rand(12, model.n_states + model.n_inputs, dtype=torch.float64, generator=generator)
    return low + (2 - low) * values[:, : model.n_states], values[:, model.n_states :]


@pytest.fixture(params=RIGS, scope="module")
def built(request):
    equations, by_hand = RIGS[request.param]
    return from_equations(**equations), by_hand


@pytest.fixture
def rig(built):
    """A model whose constants have left their guesses, and its dx/dt by hand."""
    model, generator = copy.deepcopy(built[0]), torch.Generator().manual_seed(1)
    for weight in model.parameters():
        weight.data.normal_(0, 0.5, generator=generator)
    return model, lambda x, u: torch.stack(built[1](*x.T, *u.T, **model.constants), 1)


def test_the_flow_is_that_of_the_textbook(rig):
    model, by_hand = rig
    x, u = points(model)
    torch.testing.assert_close(model(x, u), by_hand(x, u))
    torch.testing.assert_close(torch.vmap(model)(x, u), by_hand(x, u))
    torch.testing.assert_close(model(x[0], u), by_hand(x[:1].expand_as(x), u))
    torch.testing.assert_close(model.float()(x, u), by_hand(x, u).float(), rtol=1e-4, atol=1e-4)


def test_the_compiled_form_has_the_same_flow_and_slopes_in_the_constants(rig):
    model, weights = rig[0], list(rig[0].requires_grad_().parameters())
    x, u = points(model, low=-2)
    lowered = Lowered(
        model, {own: (np.array([0]), np.array([k])) for k, own in enumerate(weights)}, len(weights)
    )
    total, at = lowered.graph.join([lowered.dx, lowered.z]).sum(), torch.cat([x, u], 1).numpy()
    tape = lowered.tape(lowered.graph.join([lowered.dx, total.jacobian(lowered.weights)]))
    found = torch.from_numpy(tape.bind(np.array([own.item() for own in weights]))(at))
    torch.testing.assert_close(found[:, : model.n_states], model(x, u))
    total = model(x, u).sum() + (model.reading(x, u).sum() if model.n_sensors else 0)
    torch.testing.assert_close(
        found[:, model.n_states :].sum(0), torch.stack(torch.autograd.grad(total, weights))
    )


def test_no_constants_and_no_command_create_energy(rig):
    model, generator = rig[0], torch.Generator().manual_seed(2)
    x, u = points(model, low=-2)
    for _ in range(5):
        for weight in model.parameters():
            weight.data.normal_(0, 2, generator=generator)
        u = 3 * torch.randn(u.shape, dtype=u.dtype, generator=generator)
        J, R, lost = model.J(x, u), model.R(x, u), model.dissipation(x, u)
        assert torch.equal(J, -J.mT) and (torch.linalg.eigvalsh(R)[:, 0] >= -1e-12 * R.norm(dim=(1, 2))).all()
        balance = (model.output(x) * u).sum(1) + model.source_power(x) - lost
        torch.testing.assert_close((model.effort(x) * model(x, u)).sum(1), balance)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_a_rig_at_rest_has_a_finite_flow_and_gradient(rig, dtype):
    model = rig[0].to(dtype)
    x = torch.zeros(model.n_states, dtype=dtype, requires_grad=True)
    flow = model(x, [0])
    torch.testing.assert_close(flow, rig[1](x[None], torch.zeros(1, 1, dtype=dtype))[0])
    flow.sum().backward()
    assert all(own.grad.isfinite().all() for own in (x, *model.parameters()) if own.requires_grad)


def test_the_file_holds_all_of_the_model(rig, tmp_path):
    model = rig[0]
    ph.save(model, tmp_path / "model")
    loaded = ph.load(tmp_path / "model")
    assert torch.equal(loaded(*points(model)), model(*points(model)))
    assert (loaded.constants, loaded.angles, loaded.steering) == (
        model.constants,
        model.angles,
        model.steering,
    )
    assert [(k, own.requires_grad) for k, own in loaded.named_parameters()] == [
        (k, own.requires_grad) for k, own in model.named_parameters()
    ]


def test_a_law_with_a_limit_at_rest_has_its_true_slope_there():
    model = from_equations(**RIGS["drive"][0])
    slope = torch.func.jacrev(model)(torch.zeros(2, dtype=torch.float64))
    assert slope[1, 1].item() == pytest.approx(-(0.5 + 0.3 / 0.05) / 2)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_every_function_has_its_value_and_its_slope(dtype):
    H = """(sin(x) - cos(y)*tanh(x) + atan(x/k) + sinh(y)/cosh(x) + 2/(1 + y^2) + tan(0.3*tanh(x)))^2
        + exp(-k*x) + log(1 + abs(x)) + sqrt(y) + hypot(x, k) + max(x, 1, k*y) - min(0, y) + sign(x)*x
        + k^y + abs(y)^k + (1 + x^2)^-1.5"""
    model = from_equations(states=["x", "y"], H=H, constants={"k": 1.5}).to(dtype)
    point = points(model, low=-2)[0].to(dtype).requires_grad_()
    (x, y), k = point.T, 1.5
    wave = (
        x.sin()
        - y.cos() * x.tanh()
        + (x / k).atan()
        + y.sinh() / x.cosh()
        + 2 / (1 + y**2)
        + (0.3 * x.tanh()).tan()
    )
    by_hand = (
        wave**2
        + (-k * x).exp()
        + x.abs().log1p()
        + y.abs().sqrt()
        + (x**2 + k**2).sqrt()
        + x.clamp(1).maximum(k * y)
    )
    by_hand = by_hand + (-y).relu() + x.abs() + k**y + y.abs() ** k + (1 + x**2) ** -1.5
    slope, lowered = torch.autograd.grad(by_hand.sum(), point)[0], Lowered(model)
    torch.testing.assert_close((model.energy(point), model.effort(point)), (by_hand, slope))
    compiled = lowered.tape(lowered.H.jacobian(lowered.x)).bind()(point.double().numpy(force=True))
    torch.testing.assert_close(torch.from_numpy(compiled).to(dtype), slope)


def test_constants_go_by_name_and_keep_their_sign():
    model = from_equations(**MOTOR)
    assert model.constants == MOTOR["constants"] and len(list(model.parameters())) == 6
    model.constants["L"] = 0.25
    assert model.reading([1, 0], [3]).tolist() == pytest.approx([4, 12])
    assert model.constants.guess("L") == MOTOR["constants"]["L"]
    with pytest.raises(ValueError, match="'L' must stay positive"):
        model.constants["L"] = -1
    weights = {name: own + 1 for name, own in model.named_parameters()}
    torch.func.functional_call(model, weights, (torch.ones(2),))
    assert model.constants["L"] == pytest.approx(0.25)


def test_what_is_declared_reaches_the_model():
    model = from_equations(**CART_POLE, delay=0.1, outputs=["speed"], time="clock", units={"x": "m"})
    assert (model.angles, model.n_hidden, model.delay.tolist()) == ((1,), 2, [0.1])
    assert (model.names.time, model.names.outputs, model.names.unit("x")) == ("clock", ("speed",), "m")
    assert [name for name in model.constants if not model.constants.parameter(name).requires_grad] == ["g"]
    assert [from_equations(**own).n_hidden for own in (PENDULUM, BOOST)] == [2, 0]


@pytest.mark.parametrize(
    "name", ["I", "E", "S", "N", "lambda", "gamma", "pi", "exp", "half", "None", "µ", "θ_1"]
)
def test_any_name_is_the_users_own(name):
    model = from_equations(states=["x"], H=f"{name} * x^2 + exp(0)", constants={name: 3})
    assert model.energy([2.0]).item() == 13


@pytest.mark.parametrize(("H", "rest"), [("m*g*h", "0"), ("m*g*(h - 2)", "0"), ("2*g - (3 - h)*g*m", "2*g")])
def test_a_weight_in_h_becomes_a_source(H, rest):
    falling = {"states": ["h", "p"], "J": [[0, 1], [-1, 0]], "constants": {"m": 2, "g": 9}}
    model = from_equations(**falling, H=f"p**2/(2*m) + {H}")
    assert model([5, 4]).tolist() == [2, -18] and model.source_power([5, 4]).item() == -36
    assert model.energy([-1e9, 4]).item() == (4 if rest == "0" else 22)


def test_a_yaml_file_gives_the_same_model(tmp_path):
    path = tmp_path / "rig.yaml"
    path.write_text(yaml.safe_dump(CART_POLE))
    model, same = from_equations(path, delay=0.5), from_equations(**CART_POLE)
    assert torch.equal(model(*points(model)), same(*points(model))) and model.delay.item() == 0.5
    text = "states: [on]\nH: >\n  k * on^2\n  / 2\nconstants: {k: 1e-3}\nR: 2*pi\nsensors:\n"
    path.write_text(text, encoding="utf-8-sig")
    assert from_equations(path)([1.0]).item() == pytest.approx(-2e-3 * np.pi)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("states: [x\n", "not valid YAML"),
        ("- x\n", "must map the arguments"),
        ("state: [x]\n", "the key 'state'"),
        ("states: [x]\nH: x^2\nH: x^4\n", "'H' twice"),
        ("states: [x]\nH: x^2\nR: [max(x, 0)]\n", "needs quotes"),
        ("states: [x]\nH: !!python/object/apply:os.getcwd []\n", "H must be a formula"),
    ],
)
def test_a_bad_file_is_named(text, message, tmp_path):
    (tmp_path / "rig.yaml").write_text(text)
    with pytest.raises(ValueError, match=rf"rig\.yaml: .*{message}"):
        from_equations(tmp_path / "rig.yaml")


@pytest.mark.parametrize(
    ("H", "message", "spot"),
    [
        ("x^2 / (2*mas)", "Did you mean 'mass'", "mas"),
        ("µ*x**2 + 2x", "an operator is missing", "x"),
        ("mass x", "an operator is missing", "x"),
        ("mass*(x + 1", "never closed", "("),
        ("mass * * x", "invalid syntax", "*"),
        ("mass*sine(x)", "not a function", "sine"),
        ("mass(x + 1)", "product with", "mass"),
        ("hypot(x)", "two arguments", "hypot(x)"),
        ("x^2 + log(0)", "not a finite number", "log(0)"),
        ("x + 9**9**9**9", "not a finite number", "9**9**9"),
        ("x/(1 - 1)", "divides by zero", "x/(1 - 1)"),
        ("x.real", "not arithmetic", "x.real"),
        ("x // 2", "not arithmetic", "x // 2"),
        ("x[0]", "holds only", "["),
        ("__import__('os')", "holds only", "'"),
        ("x^2 + x*u", "cannot depend on 'u'", "u"),
    ],
)
def test_an_error_points_at_the_spot(H, message, spot):
    with pytest.raises(ValueError, match=message) as error:
        from_equations(states=["x"], inputs=["u"], H=H, G=1, constants={"mass": 1, "µ": 1})
    _, shown, marks = str(error.value).splitlines()
    assert shown[marks.index("^") : len(marks)] == spot


@pytest.mark.parametrize(
    "H",
    ["x+" * 3000 + "x", "-" * 3000 + "x", "(" * 1000 + "x" + ")" * 1000, "x+" * 200 + "x", "d40"],
    ids=len,
)
def test_a_formula_past_the_limits_is_refused(H):
    doubling = {"d0": "x"} | {f"d{k + 1}": f"d{k}*d{k}" for k in range(40 * (H == "d40"))}
    with pytest.raises(ValueError, match=r"limit|too many|levels"):
        from_equations(states=["x"], H=H, definitions=doubling)


OSCILLATOR = {
    "states": ["q", "p"],
    "inputs": ["u"],
    "G": [0, "a*b*c"],
    "H": "q^2 + p^2",
    "constants": {"a": 1, "b": 2, "c": 0.5},
}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"J": [[0, "a"], ["a", 0]]}, r"J\[0, 1\] = a is not always the negative"),
        ({"J": [[0, "a"], ["-b*c", 0]]}, "skew"),
        ({"J": [["q", 0], [0, 0]]}, "goes in R"),
        ({"R": [["a", "c"], [0, "b"]]}, "symmetric"),
        ({"R": [0, "-b"]}, r"R\[1, 1\] = -b is -2"),
        ({"R": [0, "b*p"]}, r"write max\(b\*p, 0\)"),
        ({"R": [0, "a*(q^2 - 1)"]}, "would create energy"),
        ({"R": [["a", "b"], ["b", "c"]]}, "negative eigenvalue"),
        ({"R": [0, "sqrt(-a)"]}, "NaN or infinite"),
        ({"H": "p^2 - a*q^2"}, "as q goes to"),
        ({"H": "p^2 + a*q^3"}, "as q goes to -inf"),
        ({"H": "p^2 + a*q"}, None),
        ({"H": "p^2 + a*q", "R": [1, 0]}, "as q goes to -inf"),
        ({"H": "p^2 - exp(q)"}, "lower bound"),
        ({"H": "p^2 + log(q)"}, "as q goes to 0"),
        ({"H": "p^2 - a/q^2"}, "as q goes to 0"),
        ({"H": "p^2 + a/(q + b)"}, r"where q \+ b changes its sign"),
        ({"H": "p^2*(q + b)"}, "lower bound"),
        ({"H": "a*p^2 + c*p*q + b*q^2"}, "with a = "),
        ({"H": "a*p^2 + c*p*q + b*q^2", "fixed": ["a", "b", "c"]}, None),
        ({"H": "p^2/(a*b - c^2*cos(q)^2)"}, "lower bound"),
        ({"H": "p^2 + a*q^4 - b*q^2 - c*q"}, None),
        ({"H": "p^2*abs(q + b) + a*log(cosh(q)) + c*(1 - exp(-q))^2 + hypot(p, q) + abs(q)^b"}, None),
        ({"source": [0, "a*p"]}, "source is constant"),
        ({"G": [0, "u"]}, "cannot depend on 'u'"),
        ({"G": [0, 1]}, "No formula uses the constant 'a'"),
        ({"G": None, "R": [0, "a*b*c"]}, "'u' does nothing"),
        ({"J": [0, 1]}, "2 rows of 2"),
        ({"fixed": ["d"]}, "fixed has 'd'"),
        ({"measured": ["p"]}, "must come first"),
        ({"states": ["q", "a"]}, "both in states and in constants"),
        ({"states": ["q (m)", "p"]}, "cannot stand in a formula"),
        ({"constants": {"a": 1, "b": 2, "c": float("nan")}}, "finite number"),
    ],
)
def test_only_passive_and_whole_equations_are_taken(change, message):
    if message is None:
        model = from_equations(**OSCILLATOR | change)
        assert model.energy(100 * torch.randn(500, 2, generator=torch.Generator().manual_seed(0))).min() > -3
    else:
        with pytest.raises(ValueError, match=message):
            from_equations(**OSCILLATOR | change)


def test_r_stays_semidefinite_beyond_the_guesses_and_the_usual_commands():
    model = from_equations(**OSCILLATOR, R=[["a", "c"], ["c", "b*(1 + u)"]])
    assert model.R([0, 0], [0.5]).tolist() == [[1, 0.5], [0.5, 3]]
    model.constants["c"] = 10
    assert torch.linalg.eigvalsh(model.R([0, 0], [[0.5], [-7]])).min() > -1e-12
    valve = from_equations(**OSCILLATOR, R=[0, "b*u"])
    assert valve.dissipation([0, 1], [[0.5], [-7]]).tolist() == [4, 0]
