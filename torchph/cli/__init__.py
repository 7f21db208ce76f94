"""The command line. Torch is imported only once a command runs, so that help comes at once."""

import sys
from collections.abc import Sequence
from importlib import import_module

from torchph.cli.arguments import parse
from torchph.cli.console import plain_warnings, say, spelling_output
from torchph.errors import FitError, SimulationError

__all__ = ["main"]


@spelling_output()
def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status: 1 for failure, 3 for a changed rig, 130 for Ctrl-C."""
    words = list(sys.argv[1:] if argv is None else argv)
    # Lightning's own parser reads everything after `fit`.
    options = None if words[:1] == ["fit"] else parse(words)
    try:
        with plain_warnings():
            command = import_module(f"torchph.cli.{words[0].replace('-', '_')}")
            return command.run(words[1:] if options is None else options) or 0
    except (ValueError, OSError, MemoryError, FitError, SimulationError) as error:
        say(f"error: {_explained(error)}", error=True)
        return 1
    except KeyboardInterrupt:
        say("Interrupted.", error=True)
        return 130


def _explained(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename2 or error.filename}: {error.strerror}."
    return str(error) or ("Out of memory." if isinstance(error, MemoryError) else type(error).__name__)
