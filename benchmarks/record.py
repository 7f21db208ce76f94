"""A benchmark's rows are printed, and with RECORD=1 kept in results/, beside their commit and machine."""

import json
import math
import os
import platform
import re
import subprocess
from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

RESULTS = Path(__file__).parent / "results"


def record(table: str, row: str, cells: Mapping[str, Any]) -> None:
    """Print one row of a table. With RECORD=1, also put it in results/TABLE.json, in place of the same cells.

    `cells` maps column titles, which name their unit, to numbers, text, truth values or lists of them.
    """
    values = {column: _plain(value) for column, value in cells.items()}
    print(f"{row}: " + "; ".join(f"{column} {shown(value)}" for column, value in values.items()), flush=True)
    if _ORIGIN is None:
        return
    entries = load(table) if (RESULTS / f"{table}.json").exists() else []
    own = [i for i, entry in enumerate(entries) if entry["row"] == row]
    # A figure that is measured again stays where it was in the table.
    again = [i for i in own if values.keys() & entries[i]["cells"].keys()]
    for i in again:
        entries[i]["cells"] = {key: value for key, value in entries[i]["cells"].items() if key not in values}
    place = again[0] if again else own[-1] + 1 if own else len(entries)
    entries.insert(place, {"row": row, **_ORIGIN, "cells": values})
    lines = ",\n".join(json.dumps(entry, ensure_ascii=False) for entry in entries if entry["cells"])
    (RESULTS / f"{table}.json").write_text(f"[\n{lines}\n]\n", "utf-8")


def load(table: str) -> list[dict[str, Any]]:
    return json.loads((RESULTS / f"{table}.json").read_text("utf-8"))


def shown(value: Any) -> str:
    """Return a cell as the manual has it, with three digits to a figure."""
    if isinstance(value, list):
        return ", ".join(map(shown, value))
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float) and (value == 0 or not 1e-3 <= abs(value) < 1e7):
        return re.sub(r"e\+?(-?)0*", r"e\1", f"{value:.2g}")
    if isinstance(value, float):
        return f"{float(f'{value:.3g}'):,.10g}"
    return "" if value is None else f"{value:,}" if isinstance(value, int) else value


def _plain(value: Any) -> Any:
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    # JSON has no infinity.
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def _origin() -> dict[str, str]:
    def git(*words: str) -> str:
        return subprocess.check_output(["git", *words], cwd=RESULTS.parents[1], text=True).strip()

    if git("status", "--porcelain", "--untracked-files=no", "torchph"):
        raise SystemExit("A recorded figure names its commit, so commit the changes in torchph/ first.")
    facts = Path("/proc/cpuinfo").read_text() if Path("/proc/cpuinfo").exists() else ""
    processor = (*re.findall(r"model name\s*: (.*)", facts), platform.processor())[0]
    machine = f"{os.cpu_count()} cores of {processor}, torch {version('torch').partition('+')[0]}"
    return {"commit": git("rev-parse", "--short=7", "HEAD"), "machine": machine}


# Asked before the work starts, so that no run is wasted and a later commit is not credited with it.
_ORIGIN = _origin() if os.environ.get("RECORD") == "1" else None
