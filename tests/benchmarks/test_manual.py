import json
import runpy
from pathlib import Path

import numpy as np
import pytest

from benchmarks import record

ROOT = Path(__file__).parents[2]
MANUAL = runpy.run_path(str(ROOT / "docs" / "make_benchmarks.py"))


def test_the_page_is_current():
    written = (ROOT / "docs" / "benchmarks.md").read_text("utf-8")
    assert written == MANUAL["page"](), "Run python docs/make_benchmarks.py"


def test_every_result_file_stands_once_on_the_page():
    placed = [name for text in MANUAL["sections"]() for name, _ in MANUAL["PLACE"].findall(text)]
    assert sorted(placed) == sorted(file.stem for file in record.RESULTS.glob("*.json"))


def test_a_figure_that_is_measured_again_keeps_its_place_and_names_its_own_commit(tmp_path, monkeypatch):
    def run(commit, row, cells):
        monkeypatch.setattr(record, "_ORIGIN", commit and {"commit": commit, "machine": "a laptop"})
        record.record("demo", row, cells)

    monkeypatch.setattr(record, "RESULTS", tmp_path)
    run("old", "tank", {"Ours": 1.0, "Linear": np.float32(0.25)})
    run("old", "a|b", {"Ours": [np.inf, 12345.6]})
    run("new", "tank", {"Ours": 3.21e-5})
    run(None, "tank", {"Ours": 7})
    json.loads((tmp_path / "demo.json").read_text("utf-8"), parse_constant=pytest.fail)
    assert MANUAL["table"]("demo", "Rig").splitlines() == [
        "| Rig | Ours | Linear |",
        "|---|---|---|",
        "| tank | 3.2e-5<sup>a</sup> | 0.25 |",
        r"| a\|b | inf, 12,300 |  |",
        "",
        "Measured at `old`, <sup>a</sup>`new` on a laptop.",
    ]
