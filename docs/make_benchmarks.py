"""Write docs/benchmarks.md from the method text in benchmarks/*.md and the figures in benchmarks/results.

A line `{{TABLE: Title of the first column}}` in the text becomes the table of results/TABLE.json.
"""

import re
import sys
from collections import Counter
from pathlib import Path

ROOT = Path(__file__).parents[1]
sys.path.append(str(ROOT))

from benchmarks.record import load, shown  # noqa: E402

PLACE = re.compile(r"^\{\{(\w+): ?(.*)\}\}$", re.MULTILINE)
# Other sections follow these, by the names of their files.
_FIRST = (
    "README",
    "rigs",
    "simulated_rigs",
    "situations",
    "rules",
    "long_logs",
    "accuracy",
    "scale",
    "training",
    "solvers",
)


def table(name: str, title: str) -> str:
    """Return a table, and below it where it was measured. Cells from elsewhere than most get a mark."""
    cells = {
        (entry["row"], column): (shown(value), (entry["commit"], entry["machine"]))
        for entry in load(name)
        for column, value in entry["cells"].items()
    }
    origins = [origin for origin, _ in Counter(origin for _, origin in cells.values()).most_common()]
    marks = {origin: f"<sup>{chr(96 + i)}</sup>" if i else "" for i, origin in enumerate(origins)}
    texts = {key: text and text + marks[origin] for key, (text, origin) in cells.items()}
    rows, columns = (list(dict.fromkeys(keys)) for keys in zip(*cells, strict=True))
    grid = [
        [title, *columns],
        *([row, *(texts.get((row, column), "") for column in columns)] for row in rows),
    ]
    lines = ["| " + " | ".join(cell.replace("|", r"\|") for cell in line) + " |" for line in grid]
    lines.insert(1, "|---" * len(grid[0]) + "|")
    machines = list(dict.fromkeys(machine for _, machine in origins))
    where = [", ".join(f"{marks[key]}`{key[0]}`" for key in origins if key[1] == own) for own in machines]
    note = "; ".join(f"{commits} on {own}" for commits, own in zip(where, machines, strict=True))
    return "\n".join([*lines, "", f"Measured at {note}."])


def sections() -> list[str]:
    files = sorted(
        (ROOT / "benchmarks").glob("*.md"), key=lambda f: ((*_FIRST, f.stem).index(f.stem), f.stem)
    )
    return [file.read_text("utf-8").strip() for file in files]


def page() -> str:
    text = PLACE.sub(lambda found: table(*found.groups()), "\n\n".join(sections()))
    # Links are written as seen from benchmarks/.
    text = text.replace("](../docs/", "](")
    return f"<!-- Written by docs/make_benchmarks.py. Edit benchmarks/*.md instead. -->\n\n{text}\n"


if __name__ == "__main__":
    (ROOT / "docs" / "benchmarks.md").write_text(page(), "utf-8")
