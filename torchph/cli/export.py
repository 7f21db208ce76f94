"""`torchph export`: a model becomes C code, an FMU or a LaTeX document."""

from argparse import Namespace

from torchph.cli.console import say
from torchph.cli.reading import model_file, read_model
from torchph.cli.results import require_writable, staging
from torchph.export import equations
from torchph.export.c_code import c_files
from torchph.export.fmu import fmu_archive

_SUFFIXES = {"c": (".c", ".h"), "fmu": (".fmu",), "latex": (".tex",)}
_DOCUMENT = r"""\documentclass{article}
\usepackage[margin=2cm]{geometry}
\usepackage{amsmath}
\allowdisplaybreaks
\begin{document}

%s
\end{document}
"""


def run(options: Namespace) -> None:
    file = model_file(options.model)
    names = [options.name + suffix for suffix in _SUFFIXES[options.to]]
    require_writable([options.out / name for name in names], [file])
    model = read_model(file)
    if options.to == "c":
        texts = c_files(model, options.name, dt=options.dt, single=options.single)
        contents = {name: text.encode("ascii") for name, text in texts.items()}
    elif options.to == "fmu":
        contents = {names[0]: fmu_archive(model, options.name)}
    else:
        contents = {names[0]: (_DOCUMENT % equations(model).latex()).encode("ascii")}
    with staging(options.out) as scratch:
        for name, content in contents.items():
            (scratch / name).write_bytes(content)
    say(f"Wrote {' and '.join(str(options.out / name) for name in names)}")
