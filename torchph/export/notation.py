"""How the printed equations are spelled: in plain text, or in LaTeX."""

import re
import unicodedata
from collections.abc import Sequence
from functools import cache

_ESCAPES = {
    **{character: "\\" + character for character in "_%&#${} "},
    **{"\\": r"\backslash ", "^": r"\wedge ", "~": r"\sim ", "'": r"\prime ", "<": "{<}", "-": "{-}"},
    **{"°": r"{}^{\circ}", "·": r"\cdot "},
}
_ACCENTS = {"\u0300": "grave", "\u0301": "acute", "\u0302": "hat", "\u0307": "dot", "\u0308": "ddot"}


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
        # This parts letters from their accents, and turns the signs for micro and ohm into Greek letters.
        plain = unicodedata.normalize("NFKD", name)
        stem, index = re.split(r"(?=[0-9]*\Z)", plain, maxsplit=1)
        if stem in _greek() or re.fullmatch("[A-Za-z]", stem):
            return _greek().get(stem, stem) + (f"_{{{index}}}" if index else "")
        if stem.isascii() and stem.isalpha() and index:
            return rf"\mathrm{{{stem}}}_{{{index}}}"
        letters: list[str] = []
        for each in plain:
            if each in _ACCENTS and letters:
                letters[-1] = rf"\{_ACCENTS[each]}{{{letters[-1]}}}"
            else:
                code = each if each.isascii() and each.isprintable() else f"[U{{+}}{ord(each):04X}]"
                letters.append(_greek().get(each) or _ESCAPES.get(each, code))
        return rf"\mathrm{{{''.join(letters)}}}"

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


@cache
def _greek() -> dict[str, str]:
    """Return the LaTeX for each Greek letter, under the letter itself and under its name."""
    from sympy.printing.latex import translate
    from sympy.printing.pretty.pretty_symbology import greek_unicode

    return {key: f"{{{translate(name)}}}" for name, letter in greek_unicode.items() for key in (name, letter)}
