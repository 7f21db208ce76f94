"""Numbers as people and spreadsheets write them."""

import re
import unicodedata
from collections.abc import Iterable, Iterator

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
    """Its arguments are a cell's index in its column, and why it cannot be read. The table adds the place."""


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


def plain_numbers(cells: list[str], file_marks: set[str]) -> Iterator[str]:
    """Respell a column so that `float` reads it, with "nan" where a cell is missing.

    1,234 and 1.234 have two readings. The column's other cells decide between them, and failing that
    the decimal marks of the whole file.
    """
    readings = [_readings(cell) for cell in cells]
    certain = [(next(iter(ways)), cell) for ways, cell in zip(readings, cells, strict=True) if len(ways) == 1]
    # One 1,234 among 0.5 and 1.25 is as likely a slip of the hand as a thousand.
    may_group = not certain or any(_OTHER[mark] in cell for mark, cell in certain)
    mark = "".join({mark for mark, _ in certain} or file_marks)
    for i, ways in enumerate(readings):
        if not ways:
            raise BadCell(i, "is not a number. Correct it, or leave the cell empty if there is no reading.")
        if len(set(ways.values())) > 1 and not (mark in ways and (may_group or "." in ways[mark])):
            either = " or ".join(sorted(ways.values(), key=lambda number: abs(float(number))))
            advice = "Save the file with decimal points and without thousands separators."
            raise BadCell(i, f"could be {either}, and the other cells do not settle which. {advice}")
        yield ways.get(mark) or next(iter(ways.values()))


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
