"""Configs in UTF-8. jsonargparse opens its files in the locale's encoding, and has no option for another."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from jsonargparse.typing import Path as ConfigPath
from lightning.pytorch.cli import LightningArgumentParser

# The method by which jsonargparse reads a config, or a section that has a file of its own.
_READER = "read_text" if hasattr(ConfigPath, "read_text") else "get_content"


class Utf8Parser(LightningArgumentParser):
    def parse_args(self, *args: Any, **kwargs: Any) -> Any:
        with _reading_utf8():
            return super().parse_args(*args, **kwargs)

    def save(self, config: Any, path: Any, *args: Any, **kwargs: Any) -> None:
        Path(path).write_text(self.dump(config, skip_none=False), encoding="utf-8")


@contextmanager
def _reading_utf8() -> Iterator[None]:
    by_locale = getattr(ConfigPath, _READER)

    def read(path: Any, *args: Any, **kwargs: Any) -> str:
        if os.path.isfile(path):
            with suppress(UnicodeDecodeError):
                return Path(path).read_text(encoding="utf-8-sig")
        try:
            return by_locale(path, *args, **kwargs)
        except UnicodeDecodeError:
            raise ValueError(f"{path} is not UTF-8 text. Save it in that encoding.") from None

    setattr(ConfigPath, _READER, read)
    try:
        yield
    finally:
        setattr(ConfigPath, _READER, by_locale)
