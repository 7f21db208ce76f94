"""How the printed equations are spelled: in plain text, or in LaTeX."""

import re
from collections.abc import Sequence

_GREEK = re.compile(
    "alpha|beta|[gG]amma|[dD]elta|epsilon|zeta|eta|[tT]heta|iota|kappa|[lL]ambda|mu|nu|[xX]i|[pP]i|rho"
    "|[sS]igma|tau|[pP]hi|chi|[pP]si|[oO]mega"
)
_ESCAPES = {
    **{character: "\\" + character for character in "_%&#${} "},
    **{"\\": r"\backslash ", "^": r"\wedge ", "~": r"\sim ", "'": r"\prime ", "<": "{<}", "-": "{-}"},
}


class Text:
    """ASCII that most languages can read, apart from the user's names."""

    times, width, structure = "*", 100, "(J - R) grad H + G {}"

    def name(self, name: str) -> str:
        shown = "".join(each if each.isprintable() else "?" for each in name)
        return shown if shown.replace(".", "_").isidentifier() else f"[{shown}]"

    def number(self, value: float, digits: int) -> str:
        rounded = float(f"{value:.{digits}g}")
        text = f"{rounded:.{max(digits, 6)}g}"
        return re.sub(r"e\+?(-?)0*", r"e\1", text)

    def brackets(self, inside: str) -> str:
        return f"({inside})"

    def power(self, base: str, exponent: str) -> str:
        return f"{base}^{exponent}"

    def root(self, inside: str) -> str:
        return f"sqrt({inside})"

    def quotient(self, above: str, below: Sequence[str]) -> str:
        return f"{above}/{below[0] if len(below) == 1 else self.brackets(self.times.join(below))}"

    def function(self, name: str) -> str:
        return name

    def rate(self, name: str) -> str:
        return f"d{name}/dt"

    def slope(self, function: str, variable: str) -> str:
        return f"(d{function}/d{variable})"

    def entry(self, matrix: str, row: int, column: int) -> str:
        return f"{matrix}[{row},{column}]"

    def remark(self, words: str) -> str:
        return f"({words})"

    def matrix(self, left: str, cells: Sequence[Sequence[str]]) -> str:
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        rows = ("[" + "  ".join(map(str.rjust, row, widths)) + "]" for row in cells)
        return f"{left} = " + f"\n{' ' * len(left)}   ".join(rows)

    def equation(self, left: str, lines: Sequence[str]) -> str:
        return f"{left} = " + f"\n{' ' * min(len(left) + 3, 16)}".join(lines)

    def inline(self, formula: str) -> str:
        return formula

    def length(self, formula: str) -> int:
        return len(formula)


class Latex(Text):
    """Rows of an `align` environment, for amsmath or MathJax."""

    times, width, structure = r"\,", 55, r"(J - R)\,\nabla H + G\,{}"

    def name(self, name: str) -> str:
        plain = name.encode("ascii", "backslashreplace").decode()
        if (parts := re.fullmatch(r"([A-Za-z]+)(\d*)", plain)) is None:
            escaped = "".join(_ESCAPES.get(each, each) if each.isprintable() else "?" for each in plain)
            return rf"\mathrm{{{escaped}}}"
        word, index = parts.groups()
        word = (
            word if len(word) == 1 else rf"{{\{word}}}" if _GREEK.fullmatch(word) else rf"\mathrm{{{word}}}"
        )
        return f"{word}_{{{index}}}" if index else word

    def number(self, value: float, digits: int) -> str:
        return re.sub(r"e(-?\d+)", r"{\\times}10^{\1}", super().number(value, digits))

    def brackets(self, inside: str) -> str:
        return rf"\left({inside}\right)"

    def power(self, base: str, exponent: str) -> str:
        return f"{{{base}}}^{{{exponent}}}"

    def root(self, inside: str) -> str:
        return rf"\sqrt{{{inside}}}"

    def quotient(self, above: str, below: Sequence[str]) -> str:
        return rf"\frac{{{above}}}{{{self.times.join(below)}}}"

    def function(self, name: str) -> str:
        return rf"\operatorname{{{name}}}"

    def rate(self, name: str) -> str:
        return rf"\frac{{d{name}}}{{dt}}"

    def slope(self, function: str, variable: str) -> str:
        return rf"\frac{{\partial {function}}}{{\partial {variable}}}"

    def entry(self, matrix: str, row: int, column: int) -> str:
        return f"{matrix}_{{{row},{column}}}"

    def remark(self, words: str) -> str:
        return rf"\text{{({words})}}"

    def matrix(self, left: str, cells: Sequence[Sequence[str]]) -> str:
        rows = r" \\ ".join(" & ".join(row) for row in cells)
        return rf"{left} &= \begin{{bmatrix}} {rows} \end{{bmatrix}}"

    def equation(self, left: str, lines: Sequence[str]) -> str:
        return f"{left} &= " + " \\\\\n  &\\quad ".join(lines)

    def inline(self, formula: str) -> str:
        return f"${formula}$"

    def length(self, formula: str) -> int:
        return len(re.sub(r"\\[a-z]+|\\,|[{}^_ ]", "", formula))
