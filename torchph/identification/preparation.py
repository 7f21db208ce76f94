"""From logs to the rows that a search sees."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from torchph.cleaning.records import Record, mean_and_spread, pace, stacked, unbroken, usual_step
from torchph.data import Trajectory
from torchph.fitting.correlation import period
from torchph.fitting.experiment import first_look
from torchph.identification.curves import input_curves
from torchph.identification.decimation import decimated
from torchph.identification.problem import Problem
from torchph.identification.progress import Progress
from torchph.identification.terms.term import PriorKnowledge


def prepared(
    logs: Sequence[Trajectory], knowledge: PriorKnowledge, progress: Progress, order: int | None, **given: Any
) -> tuple[Problem, list[Record]]:
    """Return the problem of a model with `order` states, or any number, and all of the logs' records."""
    records, measured, sensors = unbroken(logs, knowledge.angles), logs[0].n_states, logs[0].n_sensors
    least = 3 if order == measured else 6 * (order or measured + 1)
    if (longest := max(map(len, records), default=0)) < least:
        needs = "a fit" if order in (None, measured) else f"hidden={(order or 0) - measured}"
        raise ValueError(
            f"The log's longest unbroken stretch has {longest} rows, but {needs} needs {least}. A gap in "
            "the clock ends a stretch, and so does a missing command that cannot be guessed."
        )
    if len(records) > len(logs):
        progress.choices.append(
            f"Gaps and unknown commands cut the data into {len(records)} stretches, each with its own start."
        )
    curves = None if given["input_map"] is False else input_curves(first_look(records, pace(records)))
    only_states = order == measured and not sensors and not knowledge.with_y
    records = decimated(records, only_states=only_states, curved=curves is not None)
    if (factor := records[0].factor) > 1:
        progress.choices.append(
            f"The log is much finer than its motion, so each {factor} rows were averaged."
        )
    records = [replace(record, period=period(record.u)) for record in records]
    fastest, size = pace(records), mean_and_spread(stacked(records))[1]
    seen = first_look(records, fastest)
    channels = measured, sensors, size
    return Problem(
        seen, knowledge, *channels, usual_step(records), fastest, order, curves=curves, **given
    ), records
