"""Files with a right checksum and wrong contents."""

import copy
import json
import random
import warnings
from contextlib import suppress
from pathlib import Path

import pytest
import safetensors
import safetensors.torch
import torch

import torchph as ph
from tests.model.rigs import BOOST, MOTOR, steered, trainable
from torchph.features.ridges import Ridges
from torchph.features.terms import Affine, Bends, Monomials, Stack
from torchph.model import blueprint, from_equations, storage
from torchph.model.checks import bases, core, kernels, wiring
from torchph.model.findings import Posterior
from torchph.model.known import ConstantMatrix
from torchph.model.learned import Bowl, Energy, EnergySum, InputMap, Wall
from torchph.model.resistors import Resistors
from torchph.model.sensor import Readout, Sensor

SAVED = Path(__file__).parent / "saved"
INF, TURN = torch.inf, [[0, 1], [-1, 0]]


def tensor(*values):
    return torch.tensor(values, dtype=torch.float64)


def weighted(kind, basis, rows, *more):
    part = kind(basis, torch.ones(basis.size, rows, 1, dtype=torch.float64), *more)
    part.weight.data.uniform_(-1, 1, generator=torch.Generator().manual_seed(0))
    return part


def linear(**options):
    return ph.PortHamiltonian(2, 1, H=torch.eye(2), J=TURN, R=[[0, 0], [0, 0.5]], G=[[0], [1]], **options)


def rig():
    """A model with laws, a curved sensor, a delay and a posterior, and with every range open at one end."""
    zero, low, high = tensor(0, 0), tensor(-INF, -2), tensor(2, INF)
    stop = Ridges(zero, tensor([1, -0.5, 0.3, -2]), tensor([1, 1, 1, 1]), tensor([-INF], [3], [1], [2]))
    bend = Bends(torch.tensor([1]), tensor([0.2], [0.5], [-4], [INF], [-1], [0.1], [2]))
    shapes = Stack([stop, bend, Monomials(zero, tensor(1, 2), low, high, [1], [[0, 0], [0, 2]])])
    bowl = weighted(Bowl, Affine(zero, tensor(1, INF)), 2, 1e-3)
    H = EnergySum([bowl, weighted(Energy, shapes, 1), Wall(low, high, tensor(3, 0))])
    rows = tensor([0, 1, 0, -2, 0.5], [1, -1, 0.1, -1, 0.4])
    R = Resistors(ConstantMatrix(tensor([0, 0], [0, 0.1])), H, rows, 0 * rows + 1, tensor([0, 1], [-1, 1]))
    readout = weighted(Readout, Affine(tensor(0, 0, 0), tensor(1, 1, 1)), 1)
    sensor = Sensor(readout, weighted(InputMap, Affine(tensor(0), tensor(1)), 1))
    model = ph.PortHamiltonian(2, 1, H=H, J=TURN, R=R, G=[[0], [1]], sensor=sensor, delay=0.25)
    model.posterior = Posterior(
        torch.eye(7, 5).double(), tensor(*[1] * 7), zero[None], tensor([0]), tensor(1, 1, 1)
    )
    return model


def network():
    first, second = rig(), linear(sensor=[1, 0, 0.5], delay=0.1)
    first.delay = 0
    inner = ph.feedback(first, linear(sensor=[0, 1]))
    return ph.interconnect([inner, second, inner], [[-0.3, 0, 1], [0, 0, 0], [-1, 0, 0]], external=[1, 0])


def written():
    """Formulas, parameters of the user's, sources and steering, in a network."""
    blocks = [from_equations(**MOTOR), from_equations(**BOOST), steered(), trainable()]
    return ph.interconnect(blocks, {(0, 2): -1, (2, 0): 1})


class File:
    """The contents of a model file, to change and to write with a right checksum."""

    def __init__(self, model, path):
        self.path = path
        if not isinstance(model, Path):
            ph.save(model, path)
        with safetensors.safe_open(model if isinstance(model, Path) else path, "pt") as file:
            self.metadata = file.metadata()
            self.tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
        self.description = json.loads(self.metadata["model"])

    def __getitem__(self, place):
        """Return the arguments of a module, such as "H.terms.0"."""
        found = self.description["modules"]
        for step in place.split("."):
            found = found[int(step) if step.isdecimal() else step]
            found = found["arguments"] if isinstance(found, dict) else found
        return found

    def set(self, place, value):
        module, _, name = place.rpartition(".")
        owner = self[module] if module else self.description
        if name in ("delay", "output_offset"):
            self.tensors[name] = value
        elif isinstance(value, torch.Tensor):
            # A shared module's tensor has a copy for each place in which it stands.
            old = self.tensors[owner[name]["tensor"]]
            for key, own in self.tensors.items():
                if (key.endswith(name) or own is old) and torch.equal(own, old):
                    self.tensors[key] = value.clone()
        else:
            owner[name] = value

    def load(self, text=None, **options):
        text = text or json.dumps(self.description)
        metadata = self.metadata | {"model": text, "sha256": storage._digest(text, self.tensors)}
        self.path.write_bytes(safetensors.torch.save(self.tensors, metadata))
        return ph.load(self.path, **options)


@pytest.fixture
def opened(tmp_path):
    return lambda model: File(model, tmp_path / "model.safetensors")


@pytest.fixture
def unbuilt(monkeypatch):
    monkeypatch.setattr(blueprint.Builder, "__call__", lambda *_: pytest.fail("A module was built."))


def node(kind, number=900, **arguments):
    return {"class": kind, "number": number, "arguments": arguments}


def test_every_class_that_a_file_can_name_has_a_rule():
    tables = [kernels.RULES, bases.RULES, core.ENERGIES, *core.MATRICES.values(), wiring.INPUT_MAPS]
    tables += [wiring.READOUTS, wiring.SENSORS, wiring.REGIONS, wiring.POSTERIORS, core.SOURCES]
    abstract = {"Kernel", "Combination", "Elementary", "Radial", "Basis", "Part", "Expansion", "Blockwise"}
    assert set().union(*tables) == blueprint._storable().keys() - abstract


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.bfloat16])
@pytest.mark.parametrize("build", [rig, network, written])
def test_open_ranges_shared_blocks_and_coarse_numbers_are_no_faults(opened, build, dtype):
    model = build().to(dtype)
    loaded, x, u = opened(model).load(), [0.3] * model.n_states, [0.7] * model.n_inputs
    assert torch.equal(loaded(x, u), model(x, u)) and torch.equal(loaded.reading(x, u), model.reading(x, u))
    assert (loaded.names, loaded.n_sensors) == (model.names, model.n_sensors)
    assert loaded.state_dict().keys() == model.state_dict().keys()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16])
def test_a_singular_loss_may_be_rounded_below_zero(opened, dtype):
    factor = torch.randn(60, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    model = ph.PortHamiltonian(60, H=torch.eye(60), J=torch.zeros(60, 60), R=factor @ factor.mT).to(dtype)
    assert torch.equal(opened(model).load().parts["R"].matrix, model.parts["R"].matrix)


OTHER_ENERGY = node("QuadraticEnergy", matrix={"tensor": "parts.R.rest.matrix"})
FAULTS = [
    (linear, "R.matrix", tensor([0, 0], [0, -0.5]), "in R .* has the eigenvalue -0.5"),
    (linear, "R.matrix", tensor([1e308, 0], [0, -1e308]), "positive semidefinite"),
    (linear, "J.matrix", tensor([0, 1], [1, 0]), "J must be skew"),
    (linear, "H.matrix", tensor([1, 1], [0, 1]), "Q must be symmetric"),
    (linear, "G.matrix", tensor([0], [INF]), "matrix holds an infinite value"),
    (linear, "G.matrix", tensor([0], [torch.nan]), "matrix holds NaN"),
    (linear, "G.matrix", torch.ones(2, 1, dtype=torch.int64), "cannot be of type torch.int64"),
    (linear, "G.matrix", tensor([0, 1]), r"shape \(1, 2\), but must be \(2, 1\)"),
    (linear, "n_states", 3_000_000, "over 128 MB"),
    (linear, "n_states", 3, r"must be \(3, 3\)"),
    (linear, "n_hidden", 3, "n_hidden must be a whole number from 0 to 2"),
    (linear, "hold", "tight", "hold cannot be 'tight'"),
    (linear, "summary", {"warnings": [1]}, "summary cannot have"),
    (linear, "delay", tensor(-0.1), "delay must not be negative"),
    (linear, "output_offset", tensor(0, 0), "output_offset has shape"),
    (rig, "H.terms.0.floor", -1e-3, r"H.terms\[0\] \(Bowl\), floor must be"),
    (rig, "H.terms.0.basis.scale", tensor(1, 0), "scale must not be zero"),
    (rig, "H.terms.2.stiffness", tensor(3, -1), "stiffness must not be negative"),
    (rig, "H.terms.2.low", tensor(3, 0), "low must not lie above high"),
    (rig, "H.terms.1.basis.bases.0.table", tensor([-3], [3], [0.5], [2]), "each side must be"),
    (rig, "H.terms.1.basis.bases.1.state", torch.tensor([2]), "state must hold numbers from 0 to 1"),
    (rig, "H.terms.1.basis.bases.2.factors", [[0], [4]], "factors must hold whole numbers from 0 to 3"),
    (rig, "H.terms.1.basis.bases.2.factors", [[0] * 5000, *[[1]] * 5000], "over 128 MB"),
    (rig, "H.terms.1.basis.bases.2.factors", [[0]], r"gain has shape \(4, 1, 1\), but must be \(3, 1, 1\)"),
    (rig, "H.terms.1.basis.bases.2.scale", tensor(1, 1e-300), "an angle's centre is too large"),
    (rig, "R.energy", OTHER_ENERGY, "energy must be the model's own H"),
    (rig, "R.rest.matrix", tensor([0, 0], [0, -0.1]), "in R.rest .* positive semidefinite"),
    (rig, "R.table", tensor([0, 2], [-1, 1]), "each side must be"),
    (rig, "R.rest", OTHER_ENERGY, "QuadraticEnergy, which cannot be a model's R"),
    (rig, "sensor.readout.basis.centre", tensor(0, 0), r"must be \(3\)"),
    (rig, "sensor.curve", {"same": 0}, "cannot be an input map"),
    (rig, "posterior.precision", tensor(1, 1), r"must be \(7\)"),
    (rig, "posterior.x", tensor([0, 0, 0]), r"must be \(any, 2\)"),
    (network, "R.coupling", tensor(-1, 0, 0).diag(), "in R .* positive semidefinite"),
    (network, "J.coupling", tensor(1, 0, 0).diag(), "J must be skew"),
    (network, "J.ports.external", [1, 3], "external must hold whole numbers from 0 to 2"),
    (network, "J.ports.external", [1, 1], "external holds a number twice"),
    (network, "H.states", [[0, 1, 2, 3], [4, 5], [5, 6, 7, 8]], "share out all 10 states"),
    (network, "R.ports", {"same": 0}, "ports must be the model's own G"),
    (network, "sensor.energy", {"same": 1}, "energy must be the model's own H"),
    (network, "sensor.blocks", [0, 1, 3], "blocks must hold whole numbers from 0 to 2"),
    (written, "H.parts.0.formulas", [["open(flux)"]], "'open' is not a function"),
    (written, "H.parts.0.formulas", [["flux*voltage"]], r"H cannot depend on \['voltage'\]"),
    (written, "H.parts.0.definitions", [[f"d{k}", "flux+" * 700 + "1"] for k in range(90)], "over 128 MB"),
    (written, "R.parts.0.role", "J", "role must be 'R'"),
    (written, "R.parts.3.role", "G", "role must be 'R'"),
    (written, "R.parts.3.order", [0, 0], "order holds a number twice"),
    (written, "J.parts.2.terms.1.inputs", [2], "inputs must hold whole numbers from 0 to 1"),
    (written, "source.sources.0.formulas", [["0"], ["load*momentum"]], "source cannot depend on"),
]


@pytest.mark.parametrize(("build", "place", "value", "message"), FAULTS, ids=[fault[1] for fault in FAULTS])
def test_a_fault_is_named_before_anything_is_built(opened, unbuilt, build, place, value, message):
    file = opened(build())
    file.set(place, value)
    with pytest.raises(ValueError, match=f"is damaged: .*{message}"):
        file.load()


def test_a_small_file_cannot_ask_for_a_large_model(opened, unbuilt):
    file = opened(rig())
    file.tensors["#wide"] = torch.zeros(3, 50_000, 1, dtype=torch.float64)
    bowl = {"basis": file["H.terms.0"]["basis"], "gain": {"tensor": "#wide"}, "floor": 0}
    copies = [node("Bowl", 1000 + k, **bowl) for k in range(1000)]
    file.set("H.terms", [*file["H"]["terms"], *copies])
    with pytest.raises(ValueError, match="over 128 MB more than its tensors hold"):
        file.load()
    empty = node("Stack", 2000, bases=[node("One", 2001)])
    doubling = [node("Stack", 2002 + k, bases=[{"same": 2001 + k}] * 2) for k in range(60)]
    file.set("H.terms", file["H"]["terms"][:3])
    file.set("H.terms.1.basis.bases", [empty, *doubling])
    with pytest.raises(ValueError, match="over 128 MB more than its tensors hold"):
        file.load()
    with pytest.raises(ValueError, match="nested too deeply"):
        file.load("[" * 100_000)
    with pytest.raises(ValueError, match="description is over 8 MB"):
        file.load(" " * 8_000_001)


def test_the_tensors_that_are_checked_are_those_that_are_used(opened):
    file = opened(linear())
    file.tensors |= {"#good": file.tensors["parts.R.matrix"], "parts.R.matrix": tensor([0, 0], [0, -0.5])}
    file.set("R.matrix", {"tensor": "#good"})
    with pytest.raises(ValueError, match="parts.R.matrix is not the one"):
        file.load()


def test_a_users_function_cannot_change_its_role(opened, unbuilt):
    file = opened(ph.PortHamiltonian(1, H=[[1]], J=lambda x: 0 * x[..., None], R=[[1]]))
    file.set("J.role", "G")
    with pytest.raises(ValueError, match="role must be 'J'"):
        file.load(modules={"J": torch.ones_like})


def test_a_model_that_would_be_refused_is_not_saved(tmp_path):
    model = linear()
    model.parts["R"].matrix.neg_()
    with pytest.raises(ValueError, match="not saved, because load would refuse it: .* positive semidefinite"):
        ph.save(model, tmp_path / "model.safetensors")
    assert not list(tmp_path.iterdir())


def places(value):
    """Yield every container in a description with each of its keys."""
    for key in value if isinstance(value, dict) else range(len(value)):
        yield value, key
        if isinstance(value[key], dict | list) and key != "summary":
            yield from places(value[key])


def change_description(file, rng):
    everywhere = list(places(file.description))
    owner, key = rng.choice(everywhere)
    old, (source, other) = owner[key], rng.choice(everywhere)
    alike = [own[name] for own, name in everywhere if name == key and type(own[name]) is type(old)]
    odd = [None, True, -1, 0, 1, 2, 10**9, 10**400, -0.5, 1e308, INF, "H", [], {}, [[0]], source[other]]
    near = (
        [old + 1, old - 1, -old]
        if type(old) in (int, float)
        else [old[::-1], old * 2]
        if type(old) is list
        else odd
    )
    owner[key] = copy.deepcopy(rng.choice(rng.choice([alike, alike, near, odd])))
    if rng.random() < 0.05:
        del owner[key]


def change_tensor(file, rng):
    name = rng.choice(sorted(file.tensors))
    old = file.tensors[name]
    if rng.random() < 0.25 or not old.numel() or old.dtype == torch.bool:
        shapes = [old[None], old.flatten(), old.flatten()[1:], old.movedim(0, -1), torch.stack([old, old])]
        new = rng.choice([*shapes, old.long(), old.float(), old.bool()])
    else:
        new, k = old.clone().flatten(), rng.randrange(old.numel())
        extremes = [INF, -INF, torch.nan, 1e300, -1e300, 1e-300] * old.is_floating_point()
        new[k] = rng.choice([-new[k].item(), 0, 1, -1, 0.5, -0.5, 3, -30, 1000, *extremes])
        new = new.reshape(old.shape)
    # The copies of a shared tensor change together, or only their mismatch would ever be found.
    last = name.rpartition(".")[2]
    for key, own in file.tensors.items():
        if key.endswith(last) and own.dtype == old.dtype and torch.equal(own, old):
            file.tensors[key] = new.clone(memory_format=torch.contiguous_format)


def assert_passive(model):
    generator = torch.Generator().manual_seed(0)
    x = torch.randn(6, model.n_states, dtype=torch.float64, generator=generator).to(model.output_offset)
    u = torch.randn(6, model.n_inputs, dtype=torch.float64, generator=generator).to(x)
    (slope,) = torch.autograd.grad(model.energy(x.requires_grad_()).sum(), x)
    with torch.no_grad():
        effort, J, R, v = model.effort(x), model.J(x, u), model.R(x, u), model.port_input(u)
        stored, supplied = (slope * model(x, u)).sum(1), (model.output(x) * v).sum(1)
        supplied = supplied + model.source_power(x)
        size = effort.abs().sum(1)
        scale = size * (size * (J.abs() + R.abs()).sum((1, 2)) + (model.G(x).abs().sum(1) * v.abs()).sum(1))
        scale = scale + model.source_power(x).abs()
        # Numbers that overflow say nothing either way, and a run raises on them.
        assert not (stored - supplied > 1e-5 * scale + 1e-12).any()
        assert not ((slope - effort).abs().sum(1) > 1e-4 * size + 1e-9).any()
        for matrix in R[R.isfinite().all(2).all(1)].double():
            assert torch.linalg.eigvalsh(matrix / matrix.abs().max().clamp_min(1e-300))[0] > -1e-5
        str(model.summary)
        # A passive model may be so rough that any longer run would take hours.
        with suppress(ph.SimulationError), warnings.catch_warnings(action="ignore"):
            run = ph.simulate(model, x[0], [0, 1e-20], u[:2], rtol=1e-3)
            assert run.x.isfinite().all() and run.n_sensors == model.n_sensors


def fuzz(original, seeds):
    """Return how many changed files loaded."""
    loaded = 0
    for seed in seeds:
        file, rng = copy.copy(original), random.Random(seed)
        file.description, file.tensors = copy.deepcopy(file.description), dict(file.tensors)
        rng.choice([change_description, change_tensor])(file, rng)
        try:
            model = file.load()
        except ValueError as error:
            assert str(file.path) in str(error), seed
            continue
        try:
            assert_passive(model)
        except Exception as error:
            error.add_note(f"The seed is {seed}.")
            raise
        loaded += 1
    return loaded


@pytest.mark.parametrize("source", ["v1-identified", "v1-network", rig, network, written])
def test_a_changed_file_is_refused_or_holds_a_passive_model(opened, source):
    file = opened(source() if callable(source) else SAVED / f"{source}.safetensors")
    assert 2 < fuzz(file, range(30)) < 28
