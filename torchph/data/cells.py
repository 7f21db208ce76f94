"""Numbers as people and spreadsheets write them."""

import re
import unicodedata
from collections.abc import Callable, Iterable

_MISSING = frozenset(
    {"", "nan", "-nan", "+nan", "nan(ind)", "-nan(ind)", "nat", "na", "n/a", "n.a.", "<na>", "null", "none"}
    | {"missing", "unavailable", "unknown", "-", "--", "---", "–", "—", "?", "."}
    | {"#n/a", "#n/d", "#nv"}
)
# #DIV/0! and #NAME?, in any language.
_SHEET_ERROR = re.compile(r"#[^\s#]+[!?]")
_SWITCH = {"true": "1", "false": "0", "on": "1", "off": "0"}
_VALUE = re.compile(r"""[='"(]*[-+−–]?[.,]?\d|.*\d:\d\d|(true|false|[-+]?inf)\Z""", re.IGNORECASE)
_PLAIN = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", re.ASCII)
_SPACED = re.compile(r"[-+]?\d{1,3}([ '’]\d{3})+([.,]\d*)?")
_GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}(,\d{2,3})*,\d{3}(\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?"),
}
_OTHER = {".": ",", ",": "."}


class BadCell(Exception):
    """The cell at `index` of a column cannot be read. The table adds the file, row and column."""

    def __init__(self, index: int, reason: str) -> None:
        super().__init__(reason)
        self.index, self.reason = index, reason


def is_missing(cell: str) -> bool:
    text = cell.strip().lower()
    return text in _MISSING or bool(_SHEET_ERROR.fullmatch(text))


def looks_like_value(cell: str) -> bool:
    """Tell a number or a time, well formed or not, from a label."""
    return bool(_VALUE.match(cell.strip()))


def is_word(cell: str) -> bool:
    return not is_missing(cell) and not looks_like_value(cell)


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """Return the decimal marks that some cell leaves no doubt about."""
    return {next(iter(ways)) for ways in map(_readings, cells) if len(ways) == 1}


def plain_numbers(cells: list[str], file_marks: Callable[[], set[str]]) -> list[str]:
    """Respell a column so that `float` reads it, with "nan" where a cell is missing.

    1,234 and 1.234 have two readings. The column's other cells decide between them, and failing that
    the decimal marks of the whole file, which `file_marks` returns.
    """
    readings = [_readings(cell) for cell in cells]
    certain = [(next(iter(ways)), cell) for ways, cell in zip(readings, cells, strict=True) if len(ways) == 1]
    marks = {mark for mark, _ in certain}
    shows_groups = any(_OTHER[mark] in cell for mark, cell in certain)
    # One 1,234 among 0.5 and 1.25 is as likely a slip of the hand as a thousand.
    may_group = shows_groups or not marks
    plain = []
    for i, ways in enumerate(readings):
        if not ways:
            raise BadCell(
                i, "is not a number. Correct it, or leave the cell empty if the reading is missing."
            )
        if len(set(ways.values())) == 1:
            plain.append(next(iter(ways.values())))
            continue
        marks = marks or file_marks()
        mark = next(iter(marks)) if len(marks) == 1 else None
        if mark is None or not ("." in ways[mark] or may_group):
            low, high = sorted(ways.values(), key=lambda number: abs(float(number)))
            raise BadCell(
                i,
                f"could be {low} or {high}, and the other cells do not settle which. "
                "Save the file with decimal points and without thousands separators.",
            )
        plain.append(ways[mark])
    return plain


def _readings(cell: str) -> dict[str, str]:
    """Return the cell as a plain number under each decimal mark that makes it one."""
    text = cell.strip().lower()
    if is_missing(text):
        return dict.fromkeys(".,", "nan")
    if not _PLAIN.fullmatch(text.replace(",", ".")):
        text = _tidied(text)
    ways = {}
    for mark, other in _OTHER.items():
        bare = text.replace(other, "") if other in text and _GROUPED[mark].fullmatch(text) else text
        if other not in bare and _PLAIN.fullmatch(number := bare.replace(mark, ".")):
            ways[mark] = number
    return ways


def _tidied(text: str) -> str:
    # NFKC would turn 10² into 102.
    if not any(unicodedata.category(letter) == "No" for letter in text):
        text = unicodedata.normalize("NFKC", text)
    text = re.sub(r"\s+#.*|[\u200b\u200e\u200f\ufeff]", "", text).strip()
    text = re.sub(r"""\A(?:="(.*)"|'(.*?)'?)\Z""", r"\1\2", text)
    text = re.sub("[−–]", "-", text)
    # Fortran writes 1.5D-3.
    text = re.sub(r"(?<=\d)d(?=[-+]?\d+\Z)", "e", text)
    return re.sub("[ '’]", "", text) if _SPACED.fullmatch(text) else _SWITCH.get(text, text)
