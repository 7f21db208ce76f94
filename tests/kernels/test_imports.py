import ast
from collections.abc import Iterator
from graphlib import TopologicalSorter
from pathlib import Path

from torchph import kernels
from torchph.kernels.algebra import Product, Square, Sum

FILES = {path.stem: path for path in Path(kernels.__file__).parent.glob("*.py")}


def imported_siblings(file: Path) -> Iterator[str]:
    """Yield the files of the folder that this one imports anywhere, also inside functions."""
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for parts in ((prefix + alias.name).split(".") for alias in node.names):
                if parts[:2] == ["torchph", "kernels"]:
                    yield parts[2] if parts[2:] and parts[2] in FILES else "__init__"


def test_the_files_import_each_other_in_no_circle() -> None:
    graph = {name: set(imported_siblings(file)) for name, file in FILES.items()}
    assert "base" in graph["algebra"]
    TopologicalSorter(graph).prepare()


def test_the_operators_return_the_classes_that_algebra_exports() -> None:
    kernel = kernels.Gaussian()
    assert type(kernel + kernel) is Sum and type(kernel * kernel) is Product
    assert type((2 * Square(kernel)).terms[0]) is kernels.Constant
