"""Text as people's editors and spreadsheets save it."""

import codecs
import logging
import re
import unicodedata
from pathlib import Path

from soundpost_common.errors import InputError

log = logging.getLogger(__name__)

_MARKS = (  # UTF-32 first, since its little-endian mark begins with UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_END_OF_FILE = "\x1a\x00"  # left by DOS programs, and by a power cut on a FAT card


def read_bytes(path: Path) -> bytes:
    """A user's file, or an `InputError` that says why it cannot be read."""
    try:
        return Path(path).read_bytes()
    except FileNotFoundError:
        raise InputError(f"{path}: there is no such file. Check its name and folder.") from None
    except IsADirectoryError:
        raise InputError(f"{path}: this is a folder. Name a file in it.") from None
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: the file cannot be read ({error}). Check its name and permissions.") from None


def read_text(path: Path) -> str:
    """A text file in UTF-8, UTF-16, UTF-32 or a legacy code page, with every line ending as a newline.

    A code page cannot be told from the bytes. It changes only names, never numbers, so Windows-1252 is taken
    and the log says so.
    """
    data = read_bytes(path)
    if data.startswith(_WORKBOOKS):
        raise InputError(f"{path}: this is a workbook or an archive, not text. Save the sheet as CSV.")
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None) or _unmarked_encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise InputError(f"{path}: this is not text, or it is damaged. Save it as UTF-8.") from None
        text = _legacy(data.removeprefix(codecs.BOM_UTF8), path)
    text = text.rstrip(_END_OF_FILE).replace("\ufeff", "")
    if "\0" in text:
        raise InputError(f"{path}: this is not text, or it is damaged. Save it as UTF-8.")
    return unicodedata.normalize("NFC", re.sub(r"\r+\n|\r", "\n", text) if "\r" in text else text)


def _unmarked_encoding(data: bytes) -> str:
    """UTF-16 without a mark shows as a zero in every other byte of Latin text."""
    head = data.rstrip(b"\0")[:400]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8"


def _legacy(data: bytes, path: Path) -> str:
    """Only what is not UTF-8 is taken as Windows-1252, since two programs may have written to one file."""
    text = data.decode(errors="surrogateescape")
    line = re.split("[\udc80-\udcff]", text, maxsplit=1)[0].count("\n") + 1
    log.warning("%s, line %d: not UTF-8, so read as Windows-1252. If names look wrong, save it as UTF-8.", path, line)
    return text.translate({0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)})


def natural_order(text: str) -> list[str | int]:
    """A sort key that puts 'track2' before 'track10'."""
    return [int(part) if index % 2 else part for index, part in enumerate(re.split(r"(\d+)", text.casefold()))]
