"""Text files as people save them, in any encoding."""

import codecs
import json
import re
import tomllib
import unicodedata
from pathlib import Path
from typing import Any

from torchsim._support._files import PathLike

_MOST_TOML_BYTES = 2**20
_TOML_TOKEN = re.compile(r"""(?P<string>"(?:[^"\\\r\n]|\\.)*"|'[^'\r\n]*')|#[^\r\n]*|[^"'#]+""")
_STRAY_STRING = re.compile(r'[^"]{0,40}[\udc80-\udcff][^"]{0,40}')
# UTF-32 comes first, because its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_TYPOGRAPHY = str.maketrans(
    {"−": "-", "–": "-", "º": "°"} | dict.fromkeys("\ufeff\u200b\u200e\u200f\x1a\0")
)
# What is not UTF-8 counts as Latin-1: digits and the header's words are alike in all code pages.
_STRAY_BYTES = {0xDC00 + byte: byte for byte in range(128, 256)}


def _as_marked(content: bytes) -> str:
    """Bytes that are not UTF-8, in a file that marks no encoding, become surrogates."""
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    start = content[:200]
    if encoding is None and 4 * start.count(0) > len(start):
        encoding = "utf-16-be" if start[::2].count(0) > start[1::2].count(0) else "utf-16-le"
    return content.decode(encoding or "utf-8", "strict" if encoding else "surrogateescape")


def _plain(text: str) -> str:
    return unicodedata.normalize("NFKC", text.translate(_STRAY_BYTES).translate(_TYPOGRAPHY))


def decoded(content: bytes) -> str:
    """With typographic forms made plain, for tables whose only words are their headers."""
    return _plain(_as_marked(content))


def _plain_syntax(token: re.Match[str]) -> str:
    """Strings hold names and paths, so they stay exactly as typed."""
    if token["string"]:
        return token[0]
    return re.sub(r"\r+\n?", "\n", _plain(token[0]))


def read_toml(path: PathLike) -> dict[str, Any]:
    with Path(path).expanduser().open("rb") as file:
        content = file.read(_MOST_TOML_BYTES + 1)
    try:
        if len(content) > _MOST_TOML_BYTES:
            raise ValueError("expected a TOML file of at most 1 MB, got a larger one")
        table = tomllib.loads(_TOML_TOKEN.sub(_plain_syntax, _as_marked(content)))
        if stray := _STRAY_STRING.search(json.dumps(table, ensure_ascii=False, default=str)):
            raise ValueError(f"expected UTF-8, got another encoding in {stray[0]!a}; save as UTF-8")
        return table
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path}: {error}") from None


def aligned(table: list[list[str]]) -> list[str]:
    """The lines of a table whose columns are aligned to the right."""
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return ["  ".join(map(str.rjust, row, widths)).rstrip() for row in table]


def inert_text(cell: Any) -> Any:
    """A cell of a table, with text that a spreadsheet will not run as a formula."""
    is_formula = isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r"))
    return f"'{cell}" if is_formula else cell
