"""The few plain lines that the report opens with: how well the model predicts, and what to beware of."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import torch

from torchph.data.samples import Samples
from torchph.model.findings import Summary
from torchph.report.forecasts import instability
from torchph.report.scores import BAND_LEVEL, Comparison, Error

# Errors as shares of a signal's spread. They leave 1% and 9% of its variance unexplained.
_GOOD, _POOR = 0.1, 0.3
# Errors within the first factor are alike, and beyond the second they are far apart.
_ALIKE, _APART = 1.2, 2.0
_CAUTIONS = 3
# Fewer rows than these, in the training files and scored in the test file, can be matched by luck.
_TRAINING_ROWS, _TEST_ROWS = 50, 25


def verdict(
    summary: Summary, comparisons: Sequence[Comparison], warnings: Sequence[str], units: Mapping[str, str]
) -> list[str]:
    """Return the lines, of which the first sums up the others."""
    training = [each for each in comparisons if each.role == "train"]
    test = next((each for each in comparisons if each.role == "test"), None)
    held_out, tested = _held_out(summary, training), _defined(test) if test else {}
    lines = [_headline(held_out, tested, comparisons, warned=bool(warnings))]
    unstable = next((each for each in comparisons if each.growth), None)
    if unstable:
        lines[0] += " It is unstable, and was judged by forecasts."
        lines.append(
            f"{instability(unstable.data.names, unstable.growth)} No free run can follow such a rig. "
            "The power balance still holds, but it bounds the states only where H rises in every direction."
        )
    if held_out:
        runs = "short" if any(each.growth for each in training) else "free"
        lines.append(f"In {runs} runs over held-out rows, the RMS error is {_listed(held_out, units)}.")
    elif training and (fitted := _defined(training[0])):
        where = Path(training[0].source).name
        lines.append(f"On {where}, which it was fitted to, {_measure(training[0])} {_listed(fitted, units)}.")
    if test and tested:
        held = test.coverage()
        band = "" if held is None else f" The {BAND_LEVEL:.0%} band holds {held:.0%} of its readings."
        lines.append(f"On the test file, {_measure(test)} {_listed(tested, units)}.{band}")
    lines += _beside_linear(summary)
    # Forecasts and held-out runs do not look equally far ahead.
    tested = {} if held_out and test and test.ahead else tested
    lines += _beside_noise(tested or held_out, training, "test" if tested else "held-out")
    cautions = [*_cautions(held_out, tested), *map(_first_sentence, warnings)]
    lines += [f"Beware: {caution}" for caution in cautions[:_CAUTIONS]]
    if len(cautions) > _CAUTIONS:
        lines.append(f"Read the other warnings too ({len(cautions) - _CAUTIONS}).")
    return lines


def _headline(
    held_out: Mapping[str, Error],
    tested: Mapping[str, Error],
    comparisons: Sequence[Comparison],
    warned: bool,
) -> str:
    if any(each.failure for each in comparisons):
        return "Do not trust this model: a run of it failed."
    shares = [e.relative for e in (*held_out.values(), *tested.values()) if e.relative is not None]
    if not shares:
        advice = "" if tested else " Give --test a file that it has not seen."
        return f"Nothing shows yet how well this model predicts new data.{advice}"
    if max(shares) > _POOR:
        return "This model predicts new data poorly."
    rows = {role: _rows([each for each in comparisons if each.role == role]) for role in ("train", "test")}
    if not (held_out and rows["train"] >= _TRAINING_ROWS) and not (tested and rows["test"] >= _TEST_ROWS):
        return "There are too few rows to tell how well this model predicts new data. Log a longer run."
    how = "well" if max(shares) <= _GOOD else "fairly well"
    return f"This model predicts new data {how}{', but there are warnings' if warned else ''}."


def _rows(comparisons: Sequence[Comparison]) -> int:
    return sum(int((~each.misses().isnan()).any(1).sum()) for each in comparisons)


def _measure(comparison: Comparison) -> str:
    return f"the RMS error{f' of a {comparison.kind}' * bool(comparison.ahead)} is"


def _held_out(summary: Summary, training: Sequence[Comparison]) -> dict[str, Error]:
    if not training:
        return {}
    readings = dict(zip(training[0].signals, torch.cat([each.measured for each in training]).T, strict=True))
    errors = {}
    for name, rms in summary.validation.get("model", {}).items():
        if name in readings and math.isfinite(rms):
            spread = float((readings[name] - readings[name].nanmean()).square().nanmean().sqrt())
            errors[name] = Error(rms, rms / spread if spread > 0 else None)
    return errors


def _defined(comparison: Comparison) -> dict[str, Error]:
    return {name: error for name, error in comparison.errors().items() if error.rms is not None}


def _listed(errors: Mapping[str, Error], units: Mapping[str, str]) -> str:
    def share(name: str) -> str:
        return f"{_span([100 * (errors[name].relative or 0)])}%"

    if len(errors) > 2:
        best, *_, worst = sorted(errors, key=lambda name: errors[name].relative or 0)
        return f"{share(best)} to {share(worst)} of each signal's spread, and largest for {worst}"
    return " and ".join(
        f"{error.rms:.3g} {units.get(name, '')}".strip()
        + f" for {name}{f' ({share(name)} of its spread)' * (error.relative is not None)}"
        for name, error in errors.items()
    )


def _beside_linear(summary: Summary) -> Iterator[str]:
    own, linear = (summary.validation.get(who, {}) for who in ("model", "linear"))
    ratios = [linear[name] / rms for name, rms in own.items() if name in linear and 0 < rms < math.inf]
    if not ratios or not all(map(math.isfinite, ratios)):
        return
    if all(1 / _ALIKE <= ratio <= _ALIKE for ratio in ratios):
        yield "The best linear model does about as well on the held-out rows."
    else:
        yield f"The best linear model has {_span(ratios)} times this model's error on the held-out rows."


def _beside_noise(errors: Mapping[str, Error], training: Sequence[Comparison], which: str) -> Iterator[str]:
    if not training or isinstance(training[0].data, Samples) or _rows(training) < _TRAINING_ROWS:
        return
    noise = max(training, key=lambda each: len(each.data)).noise()
    ratios = [error.rms / noise[name] for name, error in errors.items() if error.rms and noise.get(name)]
    if not ratios:
        return
    if max(ratios) <= _ALIKE:
        yield f"The {which} error is about the noise from row to row, so no model can do much better."
    else:
        rest = "The rest is the model's own error, or slow noise and disturbances."
        yield f"The {which} error is {_span(ratios)} times the noise from row to row. {rest}"


def _cautions(held_out: Mapping[str, Error], tested: Mapping[str, Error]) -> Iterator[str]:
    pairs = {name: (error.rms, held_out[name].rms) for name, error in tested.items() if name in held_out}
    growth = {name: new / old for name, (new, old) in pairs.items() if new and old}
    if growth and growth[name := max(growth, key=growth.__getitem__)] > _APART:
        yield (
            f"The error of {name} is {_span([growth[name]])} times as large on the test file as on held-out "
            "rows. The test may go beyond the training data, or need a longer --warmup."
        )


def _span(ratios: Sequence[float]) -> str:
    return " to ".join(dict.fromkeys(f"{float(f'{end:.2g}'):g}" for end in (min(ratios), max(ratios))))


def _first_sentence(text: str) -> str:
    return re.split(r"(?<=\.) (?=[A-Z])", text, maxsplit=1)[0]
