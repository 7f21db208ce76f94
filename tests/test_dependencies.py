"""What the package needs of other packages."""

import ast
import inspect
import re
import sys
import tomllib
from importlib.metadata import packages_distributions, version
from pathlib import Path

import pytest
import torch
from torch import nn

import torchph as ph

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
EXTRAS = PROJECT["optional-dependencies"]
PROVIDERS = packages_distributions()


def names(requirements):
    return {re.sub(r"[-_.]+", "-", re.match(r"[\w.-]+", line)[0]).lower() for line in requirements}


def imports(folder):
    """Yield each file, the outside packages that it imports, and whether it does so on being imported."""
    for file in (ROOT / folder).rglob("*.py"):
        tree = ast.parse(file.read_text(encoding="utf-8"))
        for node in ast.walk(tree):
            modules = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
            modules += [node.module] if isinstance(node, ast.ImportFrom) and not node.level else []
            for package in {module.partition(".")[0] for module in modules} - sys.stdlib_module_names:
                if not (ROOT / package).is_dir():
                    yield file.name, package, node in tree.body


def declared(package, requirements):
    return bool(names(PROVIDERS.get(package, [package])) & names(requirements))


def test_every_package_that_we_import_is_declared():
    required = PROJECT["dependencies"]
    optional = [line for extra in EXTRAS.keys() - {"dev", "benchmarks"} for line in EXTRAS[extra]]
    found = list(imports("torchph"))
    assert {"torch", "yaml", "control"} <= {package for _, package, _ in found}
    assert not [
        (file, package)
        for file, package, at_once in found
        if not declared(package, required if at_once else required + optional)
    ]


@pytest.mark.parametrize("folder", ["tests", "examples", "docs"])
def test_the_tests_need_only_the_dev_extra(folder):
    included = re.findall(r"torchph\[(.*)\]", EXTRAS["dev"][0])[0].split(",")
    available = PROJECT["dependencies"] + [line for extra in ("dev", *included) for line in EXTRAS[extra]]
    assert not [(file, package) for file, package, _ in imports(folder) if not declared(package, available)]


def test_diffcp_is_new_enough_for_clarabel():
    (floor,) = re.findall(r"diffcp>=([\d.]+)", " ".join(PROJECT["dependencies"]))
    assert tuple(map(int, floor.split("."))) >= (1, 1, 8)


def test_a_package_whose_private_names_we_use_is_capped_at_the_tested_release():
    source = "".join(file.read_text("utf-8") for file in (ROOT / "torchph").rglob("*.py"))
    private = set(re.findall(r"^ *from (\w+)[\w.]*\.(?:_[a-z]|core\b)", source, re.MULTILINE)) - {"torchph"}
    assert "torch" in private
    for package in private | {"lightning", "llvmlite"}:
        major, minor = map(int, version(package).split(".")[:2])
        (line,) = (line for line in PROJECT["dependencies"] if names([line]) == {package})
        assert line.endswith(f",<{major}.{minor + 1}"), f"{line}, but {version(package)} is installed"


# The rest pins the private names of torch and Lightning that we rely on.


def test_torch_tells_when_a_transform_is_active():
    from torchph.simulation.tracking import under_torch_func

    assert not under_torch_func()
    assert torch.func.grad(lambda x: x * under_torch_func())(torch.zeros(())) == 1


def test_torch_tells_when_a_tensor_can_have_a_tangent():
    from torch.autograd import forward_ad

    assert forward_ad._current_level < 0
    with forward_ad.dual_level():
        assert forward_ad._current_level == 0


def test_torch_lists_hooks_where_the_compiled_path_looks():
    module, everywhere = nn.Identity(), nn.modules.module
    for register, hooks in [
        (module.register_forward_hook, module._forward_hooks),
        (module.register_forward_pre_hook, module._forward_pre_hooks),
        (everywhere.register_module_forward_hook, everywhere._global_forward_hooks),
        (everywhere.register_module_forward_pre_hook, everywhere._global_forward_pre_hooks),
    ]:
        with register(print):
            assert len(hooks) == 1
        assert not hooks


def test_torch_lets_a_module_prepare_for_the_state_that_it_loads():
    def model(**options):
        kernel, features = ph.kernels.Gaussian(), ph.features.RandomFourier(2)
        return ph.PortHamiltonian(1, 1, H=[[1]], J=[[0]], R=kernel, G=[[1]], features=features, **options)

    source, target = model(), model(delay=0.5)
    source.parts["R"].resize(1)
    target.load_state_dict({name: value for name, value in source.state_dict().items() if name != "delay"})
    assert torch.equal(target.R([1.0]), source.R([1.0])) and target._buffers["delay"] == 0.5


def test_torch_traces_the_gradient_of_a_users_energy_for_export():
    model = ph.PortHamiltonian(1, H=lambda x: x[:, 0] ** 4, J=[[0]], R=[[1]])
    x = torch.tensor([[1.0], [2.0]], dtype=torch.float64)
    assert torch.export.export(model, (x,)).module()(x + 1).tolist() == [[-32], [-108]]


def test_lightning_keeps_the_private_names_that_we_use():
    from lightning.pytorch import LightningModule
    from lightning.pytorch.callbacks import ModelCheckpoint

    for method, arguments in [
        (ModelCheckpoint._should_skip_saving_checkpoint, ["trainer"]),
        (ModelCheckpoint._monitor_candidates, ["trainer"]),
        (ModelCheckpoint._save_topk_checkpoint, ["trainer", "monitor_candidates"]),
    ]:
        assert list(inspect.signature(method).parameters) == ["self", *arguments]
    module = LightningModule()
    assert module._trainer is None
    module.trainer = trainer = object()
    assert module._trainer is trainer
