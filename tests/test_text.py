import io
import sys

import pytest

import torchph as ph
from torchph.cli import main
from torchph.cli.console import say, say_table
from torchph.model.findings import Summary

NAMES = ph.Names(states=["θ", "水位"])
SUMMARY = Summary(structure=["(J − R) ∇H has the terms θ², Gᵀ, x₀, Höhe and 水."], noise={"θ": 1.0})


@pytest.fixture
def printed(monkeypatch):
    def printed(encoding, show):
        stream = io.TextIOWrapper(io.BytesIO(), encoding=encoding, newline="")
        with monkeypatch.context() as patch:
            patch.setattr(sys, "stdout", stream)
            show()
        assert stream.errors == "strict"
        stream.seek(0)
        return stream.read()

    return printed


@pytest.mark.parametrize(
    ("encoding", "sentence"),
    [
        ("utf-8", SUMMARY.structure[0]),
        ("cp1252", r"(J - R) grad H has the terms theta², G^T, x0, Höhe and \u6c34."),
        ("ascii", r"(J - R) grad H has the terms theta^2, G^T, x0, H\xf6he and \u6c34."),
    ],
)
def test_a_summary_spells_out_only_what_the_output_lacks(printed, encoding, sentence):
    assert printed(encoding, lambda: print(SUMMARY)) == f"Structure\n  {sentence}\n"
    assert printed(encoding, lambda: say(SUMMARY.structure[0])) == f"{sentence}\n"


@pytest.mark.parametrize("encoding", ["ascii", "cp1252", "cp437", "cp932", "koi8_r", "utf-16"])
def test_whatever_holds_names_can_be_printed(printed, encoding):
    kernel, x = ph.kernels.Gaussian(), [[0.0, 1.0]]
    features = ph.features.RandomFourier(2)
    model = ph.PortHamiltonian(2, H=kernel, J=kernel, R=kernel, features=features, names=NAMES)
    things = [
        model,
        NAMES,
        ph.Samples(x=x, dx=x, names=NAMES),
        ph.Trajectory(t=[0], x=x, names=NAMES),
        SUMMARY,
    ]
    text = printed(encoding, lambda: print(things))
    assert text.count("θ") + text.count("theta") == 6


def test_a_table_stays_aligned(printed):
    assert printed("ascii", lambda: say_table([["θ", "1"], ["speed", "2"]])) == "theta  1\nspeed  2\n"


def test_the_parsers_can_print_any_character(printed):
    def show():
        with pytest.raises(SystemExit):
            main(["fit", "--out", "θ", "--print_config"])

    assert "out: theta" in printed("ascii", show)
