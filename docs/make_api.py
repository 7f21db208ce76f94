"""Write docs/api.md from the docstrings: `python docs/make_api.py`."""

import inspect
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torchph as ph

GROUPS = {
    "data": "Data",
    "identification": "Identification",
    "fitting": "Fitting a given model",
    "design": "The next experiment",
    "model": "The model",
    "simulation": "Simulation",
    "estimation": "Estimating the state",
    "kernels": "Kernels",
    "features": "Features",
    "solvers": "The paper's solvers",
    "control": "Composing and control",
    "export": "Equations and export",
    "training": "Lightning",
    "errors": "Errors",
}


def public() -> Iterator[tuple[str, Any]]:
    for name in ph.__all__:
        value = getattr(ph, name)
        if inspect.ismodule(value):
            yield from ((f"{name}.{inner}", getattr(value, inner)) for inner in value.__all__)
        else:
            yield name, value


def signature(value: Any) -> str:
    if isinstance(value, type) and issubclass(value, Exception):
        return ""
    parameters = [p.replace(annotation=p.empty) for p in inspect.signature(value).parameters.values()]
    return str(inspect.Signature([p for p in parameters if p.name != "self"]))


def markdown(docstring: str) -> str:
    """Turn the indented entries under headings such as `Args:` into a list."""
    listed = re.sub(r"^    ([\w*, ]+): ", r"- `\1`: ", docstring, flags=re.MULTILINE)
    return re.sub(
        r"^(Args|Attributes|Returns|Raises):$",
        r"\1:\n",
        re.sub(r"(?m)^ {8}", "  ", listed),
        flags=re.MULTILINE,
    )


def entry(name: str, value: Any) -> Iterator[str]:
    yield f"### {name}\n\n`ph.{name}{signature(value)}`\n\n{markdown(inspect.getdoc(value) or '')}\n"
    methods = vars(value).items() if isinstance(value, type) and not name.startswith("training") else ()
    shown = [(k, m) for k, m in methods if inspect.isfunction(m) and m.__doc__ and not k.startswith("_")]
    for label, method in shown:
        yield f"- `.{label}{signature(method)}`: {' '.join(method.__doc__.split())}"
    if shown:
        yield ""


def page() -> str:
    lines = [
        "# API reference\n",
        "Written from the docstrings by `python docs/make_api.py`. Names that are not here are private.\n",
    ]
    sections = {folder: [f"## {title}\n"] for folder, title in GROUPS.items()}
    for name, value in public():
        sections[value.__module__.split(".")[1]] += entry(name, value)
    return "\n".join(sum(sections.values(), lines))


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(page(), encoding="utf-8")
