"""A model as an FMU: FMI 2.0 for co-simulation, with its source and a binary for this machine."""

import io
import os
import shlex
import shutil
import subprocess
import tempfile
import uuid
import zipfile
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import numpy as np

from torchph import __version__
from torchph.data.units import conversion
from torchph.export.c_code import c_files
from torchph.export.c_text import table, template
from torchph.export.lowering import lowered
from torchph.export.signals import column_names
from torchph.model import PortHamiltonian
from torchph.model.typical import typical

_COMPILERS = ("cc", "gcc", "clang")
_AT_REST = "start_at_rest"


def fmu_archive(model: PortHamiltonian, name: str = "model") -> bytes:
    """Return the FMU. `name` is an identifier. It needs FMPy, for the FMI headers, and a C compiler."""
    try:
        import fmpy
    except ImportError:
        raise ValueError(
            "An FMU needs the FMI headers from FMPy. Install it with: pip install fmpy"
        ) from None
    compiler = shlex.split(os.environ.get("CC") or next(filter(shutil.which, _COMPILERS), ""))
    if not compiler or not shutil.which(compiler[0]):
        sought = compiler[0] if compiler else ", ".join(_COMPILERS)
        raise ValueError(
            f"An FMU holds compiled code, but no C compiler was found: {sought}. "
            "Install gcc or clang, or set CC to a compiler that takes their options."
        )
    sources, seconds = c_files(model), _seconds(model)
    guid = f"{{{uuid.uuid5(uuid.NAMESPACE_OID, ''.join(sources.values()))}}}"
    offset = table("offset", np.array(model.output_offset.tolist(), float), "ROOM")
    sources["model.c"] += "\n" + template("fmu.c", guid=guid, seconds=seconds, offset=offset)
    with tempfile.TemporaryDirectory() as folder:
        for file, text in sources.items():
            Path(folder, file).write_text(text, "ascii")
        binary = Path(folder, name + fmpy.sharedLibraryExtension)
        headers = Path(fmpy.__file__).parent / "c-code"
        # Hidden symbols let several of these FMUs share a process.
        options = ["-std=c99", "-O2", "-shared", "-fPIC", "-fvisibility=hidden", f"-I{headers}"]
        command = [*compiler, *options, str(Path(folder, "model.c")), "-o", str(binary), "-lm"]
        built = subprocess.run(command, capture_output=True, text=True, errors="replace")
        if built.returncode or not binary.exists():
            raise ValueError(f"{compiler[0]} could not build the FMU. {built.stderr[-2000:]}")
        with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("modelDescription.xml", _description(model, name, guid, seconds))
            archive.write(binary, f"binaries/{fmpy.platform}/{binary.name}")
            for file, text in sources.items():
                archive.writestr(f"sources/{file}", text)
    return packed.getvalue()


def _seconds(model: PortHamiltonian) -> float:
    """An FMU counts seconds. A model whose unit of time is unknown is taken to count them too."""
    unit = model.names.unit(model.names.time)
    return ((conversion(unit, "s") if unit and unit != "s" else None) or (1.0,))[0]


def _description(model: PortHamiltonian, name: str, guid: str, seconds: float) -> bytes:
    root = Element(
        "fmiModelDescription",
        fmiVersion="2.0",
        modelName=name,
        guid=guid,
        description="A port-Hamiltonian model",
        generationTool=f"torchph {__version__}",
        variableNamingConvention="flat",
    )
    abilities = ("canHandleVariableCommunicationStepSize", "canInterpolateInputs")
    flags = dict.fromkeys([*abilities, "canNotUseMemoryManagementFunctions"], "true")
    sources = SubElement(SubElement(root, "CoSimulation", flags, modelIdentifier=name), "SourceFiles")
    SubElement(sources, "File", name="model.c")
    variables = _variables(model)
    if units := dict.fromkeys(real.attrib["unit"] for real in variables.iterfind("*/Real[@unit]")):
        SubElement(root, "UnitDefinitions").extend(Element("Unit", name=unit) for unit in units)
    SubElement(SubElement(root, "LogCategories"), "Category", name="logAll")
    if model.names.dt:
        SubElement(root, "DefaultExperiment", stepSize=repr(model.names.dt * seconds))
    root.extend([variables, _structure(model, variables)])
    indent(root)
    return tostring(root, "UTF-8", xml_declaration=True)


def _variables(model: PortHamiltonian) -> Element:
    """Return the variables, in the order in which fmu.c numbers them."""
    variables, names, labels, taken = Element("ModelVariables"), model.names, column_names(model.names), set()

    def add(label: str, description: str, signal: str | None, start: object = None, **kind: str) -> None:
        label = _printable(label) or "?"
        while label in taken:
            label += "_"
        taken.add(label)
        number = "0" if signal is None else str(len(variables))
        variable = SubElement(variables, "ScalarVariable", kind, name=label, description=description)
        variable.set("valueReference", number)
        facts = {"unit": _printable(names.unit(signal or "")), "start": "" if start is None else str(start)}
        SubElement(variable, "Boolean" if signal is None else "Real", {k: v for k, v in facts.items() if v})

    for label, signal, delay in zip(labels["inputs"], names.inputs, model.delay.tolist(), strict=True):
        late = f", which acts after {delay * _seconds(model):.6g} s" if delay else ""
        add(label, f"A command{late}", signal, 0.0, causality="input")
    for i, (label, signal) in enumerate(zip(labels["states"], names.states, strict=True)):
        hidden = i >= model.n_states - model.n_hidden
        add(label, f"A {'hidden ' * hidden}state", signal, causality="local" if hidden else "output")
    for group, description in {"outputs": "A port's output", "sensors": "A sensor's reading"}.items():
        for label, signal in zip(labels[group], getattr(names, group), strict=True):
            add(label, description, signal, causality="output")
    parameter = {"causality": "parameter", "variability": "fixed"}
    for signal, middle in zip(names.states, np.nan_to_num(typical(model).x.mean(0)).tolist(), strict=True):
        add(f"start_{signal}", f"The first state, unless {_AT_REST} is true", signal, middle, **parameter)
    add(_AT_REST, "Start from the equilibrium under the first inputs", None, "true", **parameter)
    return variables


def _structure(model: PortHamiltonian, variables: Element) -> Element:
    """List the outputs. Only a sensor can answer an input at once, which may close an algebraic loop."""
    source, structure = lowered(model), Element("ModelStructure")
    direct = source.z.jacobian(source.u).nonzero & (source.delay == 0)
    first_sensor = 2 * model.n_inputs + model.n_states
    outputs, initial = (SubElement(structure, tag) for tag in ("Outputs", "InitialUnknowns"))
    for i, variable in enumerate(variables):
        if variable.get("causality") == "output":
            inputs = np.flatnonzero(direct[i - first_sensor]) + 1 if i >= first_sensor else ()
            SubElement(outputs, "Unknown", index=str(i + 1), dependencies=" ".join(map(str, inputs)))
            SubElement(initial, "Unknown", index=str(i + 1))
    return structure if len(outputs) else Element("ModelStructure")


def _printable(text: str) -> str:
    return "".join(each if each.isprintable() else "?" for each in text)
