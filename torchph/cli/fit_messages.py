"""The config parser's help and complaints, cut down to what a user needs."""

import difflib
import re
from collections.abc import Sequence
from typing import Any

from jsonargparse import DefaultHelpFormatter

# For a key that takes several types, the parser also lists every type that was plainly not meant.
_NOT_MEANT = re.compile(r"Expected a <class '(NoneType|list)'>")
_PHRASES = {
    r"Expected a dot import path string: (\S+)": r"There is no class \1 to use here",
    r"Not a valid subclass of (\w+).*": r"Expected a \1, written as {class_path: NAME, init_args: {...}}",
    r"a typing\.Literal\[(.*?)\]": r"one of \1",
    r"<class '([\w.]+)'>": r"\1",
    r"Got value:": "Got",
    r"Problems parsing config:": "The config is not valid YAML:",
    r' in "<unicode string>",': " at",
    r"^Unexpected config:.*": "The config must be a mapping, with the sections data, model and trainer",
}


class ShortHelp(DefaultHelpFormatter):
    """Leaves out the lists of subclasses, which for a part would name every layer in torch."""

    def _expand_help(self, action: Any) -> str:
        return re.sub(r", known subclasses: [^)]*", "", super()._expand_help(action))


def plain_message(message: str, keys: Sequence[str]) -> str:
    """Shorten a message of the parser's. For an unknown key, suggest the nearest of the dotted `keys`."""
    if unknown := _unknown_key(message):
        nearest = difflib.get_close_matches(unknown, keys, 1, 0.75)
        hint = f"Did you mean {nearest[0]}?" if nearest else "`torchph fit --help` lists them."
        return f"{unknown} is not an option. {hint}"
    key = re.match(r'Parser key "(.*?)":', message)
    text = message[key.end() :] if key else message
    text = re.sub(r"Problem with given class_path '(?:\w+\.)*(\w+)':\s*", r"In \1: ", text)
    if "Union subtypes" in text:
        reasons = re.findall(r"^\s*- ([^\n]*)", text, re.MULTILINE)
        text = next((reason for reason in reasons if not _NOT_MEANT.match(reason)), reasons[0])
    text = " ".join(text.split())
    for pattern, replacement in _PHRASES.items():
        text = re.sub(pattern, replacement, text)
    return (f"{key[1]}: " if key else "") + text.rstrip(".") + "."


def _unknown_key(message: str) -> str | None:
    if found := re.match(r"Group '(.*?)' does not accept option '(.*?)'", message):
        return f"{found[1]}.{found[2]}"
    found = re.match(r"Option '(.*?)' is not accepted|unrecognized arguments: --([^\s=]+)", message)
    return found and (found[1] or found[2])
