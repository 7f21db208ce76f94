import numpy as np
import pytest
import torch

import torchph as ph
from benchmarks.exported import disagreement, in_casadi, in_sympy, in_torch
from torchph.compiled.loops import operations as op
from torchph.export import c_code, c_text, lowering, sums, symbolic
from torchph.kernels import Gaussian
from torchph.model.known import as_known

EXPORTS = [ph.equations, c_code.c_files, ph.to_casadi]


def test_sympy_equals_the_module_in_the_region(model, points):
    x, u = points(model)
    with torch.no_grad():
        parts = [model.energy(x), model.J(x, u), model.R(x, u), model.G(x), model.port_input(u)]
    true = [*in_torch(model)(x, u), *(part.reshape(len(x), -1).numpy() for part in parts)]
    found = in_sympy(model, ("dx", "y", "z", "H", "J", "R", "G", "v"))(x, u)
    assert disagreement(found, true) < 1e-9


def test_casadi_equals_the_module_everywhere(model, points):
    pytest.importorskip("casadi")
    form = in_casadi(model)
    for x, u in (points(model), points(model, 6)):
        assert disagreement(form(x, u), in_torch(model)(x, u)) < 1e-9


def test_c_equals_the_module_everywhere(model, points, compiled):
    code = compiled(model)
    for x, u in (points(model), points(model, 6)):
        assert disagreement(code(x, u), in_torch(model)(x, u)) < 1e-9
        A, B, H = np.empty((x.shape[1],) * 2), np.empty((x.shape[1], u.shape[1])), np.empty(1)
        code.call("jacobian", x[0].copy(), u[0].copy(), A, B)
        code.call("energy", x[0].copy(), H)
        slopes = torch.autograd.functional.jacobian(model, (torch.tensor(x[0]), torch.tensor(u[0])))
        np.testing.assert_allclose(np.hstack([A, B]), torch.cat(slopes, 1), rtol=1e-8, atol=1e-10)
        assert H[0] == pytest.approx(model.energy(x[0]).item(), rel=1e-9)


def test_casadi_names_its_signals_and_differentiates(build):
    casadi = pytest.importorskip("casadi")
    model = build("spring")
    model.output_offset += 3
    function = ph.to_casadi(model)
    assert float(function(x=[0, 0.5], u=0)["y"]) == pytest.approx(3.5)
    assert (function.name_in(), function.name_out()) == (["x", "u"], ["dx", "y", "z"])
    x = casadi.MX.sym("x", 2)
    slopes = casadi.Function("A", [x], [casadi.jacobian(function(x=x, u=0)["dx"], x)])
    np.testing.assert_allclose(slopes([1, 0]), [[0, 1], [-5, -0.5]], atol=1e-5)


def test_every_operation_has_a_rule():
    operations = set(range(op.VARIABLE + 1))
    assert set(lowering.ARITY) == operations
    walked = {op.VARIABLE, op.SLOPED, op.TAGGED}
    for rules in ({op.CONSTANT, *c_text._OPERATIONS}, symbolic._RULES, sums.Algebra(1, 1).rules):
        assert set(rules) == operations - walked


class Wider(Gaussian):
    pass


@pytest.mark.parametrize("export", EXPORTS)
def test_a_part_that_cannot_be_traced_is_refused_by_name(export, build):
    if export is ph.to_casadi:
        pytest.importorskip("casadi")
    known = {"H": np.eye(2), "J": np.zeros((2, 2)), "G": [[0], [1]]}
    refused = {
        "your own sensor cannot be traced": build("spring", sensor=lambda x, v: x[:, 0].floor()),
        "Wider": ph.PortHamiltonian(2, 1, R=Wider(1.0), features=ph.features.Exact(torch.eye(2)), **known),
    }
    for message, model in refused.items():
        with pytest.raises(ValueError, match=message):
            export(model)
    with pytest.raises(TypeError, match="not a Tanh"):
        export(torch.nn.Tanh())


def test_a_learned_part_that_was_passed_on_as_known_exports(build):
    model, printed = build("spring"), str(ph.equations(build("spring")))
    model.parts["H"] = as_known(model.parts["H"], "H")
    assert str(ph.equations(model)) == printed


def test_a_model_with_a_broken_weight_is_refused(build):
    model = build("spring")
    next(model.parameters()).data.fill_(torch.nan)
    with pytest.raises(ValueError, match="weight holds NaN"):
        ph.equations(model)
