"""`torchph export`: a model becomes C code or a LaTeX document."""

from argparse import Namespace

from torchph.cli.console import say
from torchph.cli.reading import model_file
from torchph.cli.results import require_writable, staging
from torchph.export import equations
from torchph.export.c_code import c_files
from torchph.model import load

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
    names = [options.name + suffix for suffix in ((".c", ".h") if options.to == "c" else (".tex",))]
    require_writable([options.out / name for name in names], [file])
    model = load(file)
    if options.to == "c":
        texts = c_files(model, options.name)
    else:
        texts = {names[0]: _DOCUMENT % equations(model).latex()}
    with staging(options.out) as scratch:
        for name, text in texts.items():
            (scratch / name).write_text(text, encoding="ascii")
    say(f"Wrote {' and '.join(str(options.out / name) for name in names)}")
