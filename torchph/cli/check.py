"""`torchph check`: whether new logs still come from the rig that a model describes."""

from argparse import Namespace

from torchph.cli.console import progress_bar, say
from torchph.cli.reading import read_log_for, read_model
from torchph.fitting import check

CHANGED = 3


def run(options: Namespace) -> int:
    model = read_model(options.model)
    with progress_bar() as progress:
        progress("reading", 0)
        logs = [read_log_for(model, path, options.time, options.dt) for path in options.logs]
        progress("checking", 0.1)
        found = check(model, logs)
    say(str(found))
    return CHANGED if found.changed else 0
