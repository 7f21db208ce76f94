import re

import numpy as np
import pytest
import sympy
import torch
from matplotlib.mathtext import MathTextParser

import torchph as ph
from benchmarks.exported import disagreement, in_sympy, in_torch
from torchph.export.notation import Latex
from torchph.kernels import Gaussian
from torchph.report.equations import printed_equations


def formulas(model):
    """Return the right side of each printed equation by its left side."""
    text = re.sub(r"\n +", " ", str(ph.equations(model)))
    return dict(line.split(" = ") for line in text.splitlines() if " = " in line)


def evaluated(lines, left, values):
    """Evaluate a printed formula, and first any signals that it names."""
    scope = {"sqrt": np.sqrt, "sin": np.sin, "cos": np.cos, "tanh": np.tanh, "clip": np.clip, **values}
    scope["ramp"] = lambda a, w: (a + np.hypot(a, w)) / 2
    scope["step"] = lambda a, w: (1 + a / np.hypot(a, w)) / 2
    scope |= {name: evaluated(lines, name, values) for name in set(re.findall(r"\bs\d+", lines[left]))}
    return eval(lines[left].replace("^", "**"), scope) + 0 * values["x1"]


def test_a_spring_prints_as_one_would_write_it(build):
    lines = formulas(build("spring"))
    assert lines["dx1/dt"] == "x2" and lines["dx2/dt"] == "-2*x1 - 0.5*x2 + u1 - x1^3"
    assert lines["H"] == "x1^2 + 0.5*x2^2 + 0.25*x1^4"
    assert "-2 < x1 < 2" in (text := str(ph.equations(build("spring")))) and "level off" in text


def test_powers_are_taken_about_an_operating_point(build):
    assert (
        formulas(build("spring", centre=1000.0))["dx2/dt"] == "-2*(x1 - 1000) - 0.5*x2 + u1 - (x1 - 1000)^3"
    )


def test_friction_is_one_term_and_the_floor_of_the_bowl_is_dropped(build):
    lines = formulas(build("friction"))
    assert lines["dx2/dt"] == "u1 - 0.25*x2/sqrt(x2^2 + 0.001^2)"
    assert lines["H"] == "0.5*x2^2" and lines["z1"] == "x1"
    assert "delay of 0.25" in str(ph.equations(build("friction")))


def test_a_users_own_parts_print_as_they_were_written(build):
    lines = formulas(build("own"))
    assert lines["dx2/dt"] == "-0.25*x2 + u1 - 1.75*sin(x1) - 0.75*x2*abs(x2)"
    assert lines["z1"] == "u1 + max(x1, 0)" and lines["R[2,2]"] == "0.3*abs(x2) + 0.1"


def test_equations_print_with_their_own_constants_however_small(build):
    lines = formulas(build("converter"))
    assert lines["dflux/dt"] == "-charge/C + charge*duty/C - r*flux*duty^2/L + E"
    assert lines["loss"] == "charge^2/(C^2*load) + r*flux^2*duty^2/L^2"
    assert (lines["J[1,2]"], lines["source"], lines["r"]) == ("duty - 1", "[E] [0]", "1e-9")


def test_light_damping_is_kept(build):
    model = build("spring")
    model.parts["R"].matrix[1, 1] = 5e-5
    assert "- 5e-5*x2" in formulas(model)["dx2/dt"]


@pytest.mark.parametrize("name", ["laws", "polynomial", "terms"])
def test_the_printed_form_is_near_the_module(name, build, points):
    model = build(name)
    (x, u), lines = points(model), formulas(model)
    values = dict(zip([*model.names.states, *model.names.inputs], np.hstack([x, u]).T, strict=True))
    dx, _, z = in_torch(model)(x, u)
    with torch.no_grad():
        H, R, v = model.energy(x).numpy(), model.R(x).numpy(), model.port_input(u).numpy()
    true = {f"dx{i + 1}/dt": dx[:, i] for i in range(x.shape[1])} | {"z1": z[:, :1].ravel()}
    true |= {"v2": v[:, 1:].ravel(), "R[1,2]": R[:, 0, 1]}
    shown = [left for left in true if left in lines]
    assert len(shown) >= 2
    for left in shown:
        assert disagreement([evaluated(lines, left, values)[:, None]], [true[left][:, None]]) < 2e-3, left
    assert np.std(evaluated(lines, "H", values) - H) < 1e-3 * H.std()


def test_each_law_of_one_signal_is_one_term(build):
    lines = formulas(build("laws"))
    assert lines["dx2/dt"].count("ramp") == 3 and lines["H"].count("ramp") == 1
    assert "- 2.85*ramp(s1 - 0.3, 0.1353)*step(s1 - 0.3, 0.1353)" in lines["dx2/dt"]
    assert lines["s1"] == "x1 - 0.5*x2"


def test_a_kernel_term_is_a_named_function():
    features = ph.features.RandomFourier(200)
    k, names = Gaussian(1.0, dims=[0]), ph.Names(states=["q", "f1"])
    model = ph.PortHamiltonian(
        2, 1, H=k, J=[[0, 1], [-1, 0]], R=np.zeros((2, 2)), G=[0, 1], features=features, names=names
    )
    lines = formulas(model)
    assert lines["H"] == "f2(q)" and lines["df1/dt"] == "u1 - (df2/dq)"


def test_the_domain_says_where_the_formulas_end(build):
    model = build("spring")
    found = ph.equations(model)
    for q, inside in [(1.9, True), (2.5, False), (-2.5, False)]:
        point = dict(zip([*found.states, *found.inputs], [q, 0, 0], strict=True))
        assert bool(found.domain.subs(point)) == inside
        assert (float(found.dx[1].subs(point)) == pytest.approx(model([q, 0.0])[1].item())) == inside
    assert sympy.Poly(found.dx[1], *found.states).degree() == 3


@pytest.mark.parametrize(
    "states", [("lambda", "I"), ("level (m)", "θ"), ("u1", "sin"), ("50% {a}_b^c $\\", "x\x1b\n#~&")]
)
def test_any_column_name_works(states, build, points):
    model = build("spring", names=ph.Names(states=states), sensor=[1, 1])
    found, (x, u) = ph.equations(model), points(model)
    assert [symbol.name for symbol in found.states] == list(states)
    assert len({*found.states, *found.inputs}) == 3
    assert disagreement(in_sympy(model)(x, u), in_torch(model)(x, u)) < 1e-9
    assert str(found).replace("\n", "").isprintable()
    latex = found.latex()
    bare = re.sub(r"\\[\\%$#&{}_]", "", latex)
    assert latex.isascii() and not re.search("[%#~]", bare) and bare.count("{") == bare.count("}")
    MathTextParser("path").parse("$" + latex.splitlines()[1].replace("&=", "=").replace(r"\&", "")[:-3] + "$")


@pytest.mark.parametrize(
    ("name", "latex"),
    [
        ("θ2", r"{\theta}_{2}"),
        ("Omega", r"{\Omega}"),
        ("Δp (µm)", r"\mathrm{{\Delta}p\ ({\mu}m)}"),
        ("Höhe", r"\mathrm{H\ddot{o}he}"),
        ("水", r"\mathrm{[U{+}6C34]}"),
    ],
)
def test_letters_beyond_ascii_become_latex(name, latex):
    assert Latex().name(name) == latex


def test_every_model_prints_briefly_and_in_latex(model):
    found = ph.equations(model)
    assert len(str(found).splitlines()) < 90
    for latex in (found.latex(), found._repr_latex_()):
        assert latex.count("{") == latex.count("}") and latex.count(r"\left") == latex.count(r"\right")


def test_the_equations_keep_the_weights_that_they_were_made_from(build):
    model = build("spring")
    found = ph.equations(model)
    model.parts["R"].matrix[1, 1] = 9.0
    assert "0.5*x2 + u1" in str(found) and float(found.R[1, 1]) == 0.5


def test_a_command_is_told_why_there_are_no_equations(build):
    assert "your own sensor" in printed_equations(build("spring", sensor=lambda x, v: x[:, 0].floor()))
    k = Gaussian(1.0)
    huge = ph.PortHamiltonian(9, 1, H=k, J=k, R=k, G=k, features=ph.features.RandomFourier(400))
    assert "too large" in printed_equations(huge)
