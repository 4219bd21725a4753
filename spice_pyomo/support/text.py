"""The one place where a user's file is opened and its bytes become text."""

import codecs
import os
import re
import stat
from pathlib import Path

from spice_pyomo.errors import InputError

MAX_FILE_BYTES = 256_000_000  # ten times the largest public case

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
_NOT_TEXT = {
    b"PK\x03\x04": "a zip archive or a spreadsheet workbook",
    b"\xd0\xcf\x11\xe0": "an old Office document",
    b"\x1f\x8b": "a gzip archive",
    b"%PDF-": "a PDF document",
    b"{\\rtf": "a rich-text document",
}


def read_bytes(path: str | os.PathLike[str], what: str) -> bytes:
    """The contents of a file. `what` names it in messages, as in "case file"."""
    try:
        file = Path(path).expanduser()
        status = file.stat()
        if stat.S_ISDIR(status.st_mode):
            raise IsADirectoryError
        if status.st_size <= MAX_FILE_BYTES:
            with file.open("rb") as stream:
                # A pipe reports no size, so the limit also applies to what is read.
                data = stream.read((status.st_size or MAX_FILE_BYTES) + 1)
            if len(data) <= MAX_FILE_BYTES:
                return data
    except FileNotFoundError:
        raise InputError(f"The {what} {path} does not exist. Check the path.") from None
    except IsADirectoryError:
        raise InputError(f"The {what} {path} is a directory. Name a file in it.") from None
    except (OSError, ValueError, RuntimeError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(
            f"The {what} {path} cannot be read: {reason}. Check the path and its permissions."
        ) from None
    raise InputError(
        f"The {what} {path} is over the limit of {MAX_FILE_BYTES / 1e6:g} MB. "
        "Check that it is the right file."
    )


def read_text(path: str | os.PathLike[str], what: str) -> str:
    """The text of a file in any common encoding, with every line ending turned into "\\n"."""
    data = read_bytes(path, what)
    for start, kind in _NOT_TEXT.items():
        if data.startswith(start):
            raise InputError(f"The {what} {path} is {kind}. Unpack it or save it as plain text.")
    try:
        text = _decode(data)
    except UnicodeDecodeError as error:
        raise InputError(
            f"The {what} {path} starts as {error.encoding} but is damaged at byte {error.start}. "
            "Save it again as UTF-8."
        ) from None
    text = text.lstrip("\ufeff").rstrip("\x1a")  # DOS ends a file with Ctrl-Z
    if "\0" in text:
        raise InputError(f"The {what} {path} holds binary data. Save it as plain UTF-8 text.")
    if "\r" in text:
        # A Windows file that was converted twice ends its lines with \r\r\n.
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text if text.isascii() else re.sub("[\x85\u2028\u2029]", "\n", text)


def _decode(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding)
    # Mostly-ASCII text in UTF-16 has a zero in every other byte.
    even, odd = data[0:4096:2].count(0), data[1:4096:2].count(0)
    if max(even, odd) > max(min(len(data), 4096) // 8, 4 * min(even, odd)):
        return data.decode("utf-16-be" if even > odd else "utf-16-le")
    data = data.removeprefix(codecs.BOM_UTF8)
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        if b"\0" in data:
            return "\0"  # binary, which the caller refuses
        # Word by word, so that one stray byte does not change how the rest of the file reads.
        words = re.split(rb"([\x80-\xff]+)", data)
        return "".join(map(_decode_word, words))


def _decode_word(word: bytes) -> str:
    try:
        return word.decode("utf-8")
    except UnicodeDecodeError:
        # Code pages agree on digits and punctuation, so a wrong guess can only garble a label.
        # Bytes that Windows-1252 leaves undefined stay distinct, and so do labels.
        return word.decode("cp1252", errors="backslashreplace")
