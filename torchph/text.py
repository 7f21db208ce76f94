"""Text for streams that cannot encode every character, such as redirected output on Windows."""

import codecs
import sys
import unicodedata
from typing import TextIO

# The name of an `errors=` handler that spells out what an encoding lacks.
SPELL = "torchph.spell"

_SPELLINGS = {
    **dict.fromkeys("−–—", "-"),
    **dict.fromkeys("·×", "*"),
    **{"∇": "grad ", "∂": "d", "√": "sqrt ", "Σ": "sum ", "‖": "||", "½": "1/2", "∞": "inf", "…": "..."},
    **{"≤": "<=", "≥": ">=", "≈": "~", "≠": "!=", "±": "+/-", "→": "->", "°": "deg", "µ": "u", "’": "'"},
}


def printable(text: str, stream: TextIO | None = None) -> str:
    """Spell out what the stream, by default standard output, cannot encode: ∇H as grad H, θ as theta."""
    encoding = getattr(stream or sys.stdout, "encoding", None)
    try:
        return text.encode(encoding, SPELL).decode(encoding) if isinstance(encoding, str) else text
    except LookupError:
        return text


def _spelled(character: str) -> str:
    if character in _SPELLINGS:
        return _SPELLINGS[character]
    words, form = unicodedata.name(character, "").split(), unicodedata.decomposition(character)
    if len(words) == 4 and words[0] == "GREEK" and words[2] == "LETTER":
        name = words[3].lower().replace("lamda", "lambda")
        return name.capitalize() if words[1] == "CAPITAL" else name
    if form.startswith(("<super>", "<sub>")):
        plain = unicodedata.normalize("NFKC", character)
        return "^" * form.startswith("<super>") + "".join(map(_spelled, plain))
    # Dropping an accent could make two names alike, and an escape cannot.
    return character.encode("ascii", "backslashreplace").decode()


def _spell(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    return "".join(map(_spelled, error.object[error.start : error.end])), error.end


codecs.register_error(SPELL, _spell)
