import ast
import subprocess
import sys
from pathlib import Path

import pytest

import torchph as ph

ROOT = Path(ph.__file__).parent
LAYERS = [
    "errors",
    "released",
    "data",
    "kernels",
    "features",
    "model",
    "compiled",
    "simulation",
    "cleaning",
    "solvers",
    "estimation",
    "fitting",
    "design",
    "identification",
    "control",
    "export",
    "training",
    "report",
    "cli",
]


def imported_layers(file):
    """Yield the layers that a file imports anywhere, also in functions and through the public names."""
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{file} has a relative import"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        for first, *rest in (name.split(".") for name in names):
            if first == "torchph" and rest != ["__version__"]:
                yield ph._HOME.get(rest[0], rest[0]).split(".")[0] if rest else LAYERS[-1]


def test_every_folder_is_a_layer():
    assert {path.parent.name for path in ROOT.glob("*/*.py")} == set(LAYERS[2:])


@pytest.mark.parametrize("layer", LAYERS[2:])
def test_imports_run_one_way(layer):
    allowed = LAYERS[: LAYERS.index(layer) + 1]
    files = (ROOT / layer).rglob("*.py")
    assert not [(file.name, used) for file in files for used in imported_layers(file) if used not in allowed]


def test_a_fresh_process_finds_every_saved_class_and_the_core_loads_no_heavy_library():
    files = list((Path(__file__).parent / "model" / "saved").glob("*.safetensors"))
    script = (
        "import sys, torchph as ph; assert 'training' in dir(ph) and [ph.load(f) for f in sys.argv[1:]];"
        "import torchph.cli; ph.identify, ph.fit, ph.simulate, ph.interconnect;"
        "print(*sorted({'cvxpy', 'numba', 'lightning', 'matplotlib', 'pandas'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", script, *files], text=True).split() == []


def test_type_checkers_see_every_public_name():
    tree = ast.parse((ROOT / "__init__.py").read_text(encoding="utf-8"))
    typed = {
        alias.asname for node in ast.walk(tree) if isinstance(node, ast.ImportFrom) for alias in node.names
    }
    assert typed - {None} == set(ph.__all__) and (ROOT / "py.typed").exists()
