"""scores.json: the report's numbers, for programs to read."""

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

from torchph.model import PortHamiltonian
from torchph.model.findings import Summary
from torchph.report.balance import KINDS, Balance
from torchph.report.numbers import Dynamics
from torchph.report.scores import Comparison


def scores_json(
    model: PortHamiltonian,
    comparisons: Sequence[Comparison],
    dynamics: Dynamics | None,
    balance: Balance | None,
    **words: Sequence[str],
) -> str:
    summary = model.summary or Summary()
    modes, gains, delays = dynamics[1:] if dynamics else ([], {}, {})
    scores = {
        **{group: getattr(model.names, group) for group in ("states", "inputs", "sensors")},
        "hidden": model.n_hidden,
        "hold": model.hold,
        "delay": model.delay.tolist(),
        "poles": modes,
        "gains": [{"input": name, "signal": to, **gain._asdict()} for (to, name), gain in gains.items()],
        "delays": delays,
        "energy": balance and _accounts(balance),
        "constants": summary.constants,
        "validation": summary.validation,
        "orders": [dict(zip(("order", "error", "score"), own, strict=True)) for own in summary.orders],
        "files": [_file(comparison) for comparison in comparisons],
    }
    return json.dumps(_plain(scores | words), indent=2, allow_nan=False) + "\n"


def _accounts(found: Balance) -> dict[str, object]:
    lines = {kind: {e.where: float(e.energy[-1]) for e in found.entries if e.kind == kind} for kind in KINDS}
    return {"unit": found.scale.energy, "from": float(found.t[0]), "to": float(found.t[-1]), **lines}


def _file(comparison: Comparison) -> dict[str, object]:
    return {
        "file": comparison.source,
        "role": comparison.role,
        "scored_by": comparison.kind,
        "rows_ahead": comparison.ahead,
        "growth_rate": comparison.growth,
        "rows": len(comparison.data),
        "rows_scored": 0 if comparison.failure else int(comparison.scored.sum()),
        "rows_outside": int(comparison.outside.sum()),
        "share_in_band": comparison.coverage(),
        "failure": comparison.failure,
        "errors": {name: asdict(error) for name, error in comparison.errors().items()},
    }


def _plain(value: Any) -> Any:
    """Return named tuples as objects, and null for a number that JSON lacks."""
    value = value._asdict() if hasattr(value, "_asdict") else value
    if isinstance(value, Mapping):
        return {key: _plain(own) for key, own in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(own) for own in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
