import shlex

import pytest

from torchph.cli import main


@pytest.fixture
def torchph(capsys):
    def run(line, status=0):
        try:
            code = main(shlex.split(line))
        except SystemExit as stop:
            code = stop.code
        printed = capsys.readouterr()
        assert code == status, printed.err
        return printed

    return run
