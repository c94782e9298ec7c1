"""Turns a file's bytes into text, a chunk of whole lines at a time."""

import codecs
import contextlib
import io
import os
import stat
from collections.abc import Iterator

from cvxtao.errors import ModelError

MOST_BYTES, LONGEST_LINE = 4 * 10**9, 10**7
_CHUNK = 1 << 19
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = [f"cp{page}" for page in (1252, 1250, 1251, *range(1253, 1259), 874, 932, 936, 949)]


def chunks_of(path: str) -> Iterator[str]:
    """Yield the text. Bytes that are not UTF-8 stay as surrogates, for `readings` to decode."""
    encoding = _encoding(path)
    errors = "surrogateescape" if encoding == "utf-8-sig" else "strict"
    with open(path, encoding=encoding, errors=errors, newline="") as file:
        try:
            while text := file.read(_CHUNK):
                if len(rest := file.readline(LONGEST_LINE)) == LONGEST_LINE:
                    raise ModelError(
                        f"{path} has a line of over {LONGEST_LINE:,} characters, the limit."
                    )
                yield text + rest
        except UnicodeError:
            raise ModelError(
                f"{path} starts as {encoding.upper()}, but is cut off or damaged. Save it again."
            ) from None


def _encoding(path: str) -> str:
    status = os.stat(path)
    if not stat.S_ISREG(status.st_mode):
        raise ModelError(f"{path} is a folder, a pipe or a device. Give the path of a CSV file.")
    if status.st_size > MOST_BYTES:
        raise ModelError(
            f"{path} has {status.st_size:,} bytes, and the limit is {MOST_BYTES:,}. Judge a part "
            "of it, or pass a memory-mapped array."
        )
    with open(path, "rb") as file:
        head = file.read(4096)
    if head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise ModelError(
            f"{path} is a workbook or an archive, not text. Save it as .xlsx or as CSV."
        )
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    even, odd = head[::2].count(0), head[1::2].count(0)
    if abs(even - odd) > len(head) / 8:
        return "utf-16-be" if even > odd else "utf-16-le"
    if even or odd:
        raise ModelError(f"{path} holds zero bytes, so it is not text. Save it as CSV.")
    return "utf-8-sig"


def lines_of(text: str) -> list[str]:
    """Split after CR, LF and CRLF, and not at all the characters where `splitlines` does."""
    return io.StringIO(text, newline="").readlines()


def is_undecoded(text: str) -> bool:
    """Say whether text holds bytes that were not UTF-8."""
    return not text.isascii() and any(0xDC80 <= ord(letter) <= 0xDCFF for letter in text)


def readings(text: str) -> Iterator[str]:
    """Yield what undecoded text says in each Windows code page, the Western one first."""
    for page in _CODE_PAGES:
        with contextlib.suppress(UnicodeError):
            yield text.encode(errors="surrogateescape").decode(page)
