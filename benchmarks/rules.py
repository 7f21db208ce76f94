"""Each rule of the search switched off, on cases of the quick suite that it is meant for."""

import argparse
import math
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import torchph as ph
from benchmarks import quick_suite
from benchmarks.record import record


class Rule(NamedTuple):
    """It is off while `target`, in torchph.identification, is `off`."""

    target: str
    off: Any
    cases: tuple[str, ...]


def always(result: Any) -> Callable[..., Any]:
    return lambda *_, **__: result


RULES = {
    "Kernel starts": Rule(
        "starts.families._kernel", always(()), ("generator", "tanks 2004", "saturating_amplifier 2002")
    ),
    "Cascade starts": Rule(
        "starts.families.cascade_starts",
        always(()),
        ("valve_piston 2005", "saturating_amplifier 2002", "ced_low"),
    ),
    "The integrator start": Rule(
        "starts.families.integrator_starts", always(()), ("run_down 100", "run_down 101")
    ),
    "Curves of the commands": Rule(
        "preparation.input_curves",
        always(None),
        ("joule_heating 100", "dead_band 100", "dead_band 101", "cascaded_tanks", "cell_heat"),
    ),
    "Bent sensors in the linear search": Rule(
        "linear.models.bent_models", always({}), ("ced_low", "ced_high")
    ),
    "Further states": Rule(
        "candidate.grown_starts", always(()), ("lamp_plate", "yielding_mount 2007", "generator")
    ),
    "Further rounds for the leader": Rule(
        "search._EXTRA_ROUNDS", 0, ("generator", "lamp_plate", "diode_ladder 2000")
    ),
    "The disturbance model": Rule(
        "candidate.whitened",
        lambda fit, *_: fit,
        ("disturbed 100", "disturbed_loop 100", "drifting_sensor 100"),
    ),
    "Refuting what only fitted the disturbance": Rule(
        "candidate.Candidate.outlasts", always(True), ("disturbed 100", "disturbed 101", "boiler_building")
    ),
    "A steady drift": Rule("linear.models._UNSTEADY", 0.0, ("drifting_sensor 100", "drifting_sensor 101")),
    "The evidence alone under feedback": Rule(
        "search.under_feedback", always(False), ("disturbed_loop 100", "disturbed_loop 101")
    ),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="a folder with one folder of CSV files for each rig")
    parser.add_argument("--only", nargs="+", choices=RULES, default=RULES, metavar="RULE")
    parser.add_argument("--all", action="store_true", help="try each rule on the whole suite")
    options = parser.parse_args()
    cases = dict(quick_suite.cases(options.data))

    def error(name: str) -> float:
        try:
            return quick_suite.score(cases[name]()).error
        except ph.SimulationError:
            return math.inf

    usual = cache(error)
    for title in options.only:
        rule = RULES[title]
        names = list(cases) if options.all else rule.cases
        with_rule = [usual(name) for name in names]
        with mock.patch(f"torchph.identification.{rule.target}", rule.off):
            ratios = [error(name) / before for name, before in zip(names, with_rule, strict=True)]
        record(
            "rules",
            title,
            {"Cases": [f"`{name}`" for name in names], "Error without it, over that with": ratios},
        )


if __name__ == "__main__":
    main()
