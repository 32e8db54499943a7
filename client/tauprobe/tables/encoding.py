"""From a path to text: compression, byte-order marks, code pages and line ends."""

import codecs
import gzip
import os
import re
import zlib
from dataclasses import dataclass
from pathlib import Path

from tauprobe.errors import DataError

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
_UNMARKED = (
    (rb"(?:[^\0]\0\0\0){2}", "utf-32-le"),
    (rb"(?:\0\0\0[^\0]){2}", "utf-32-be"),
    (rb"(?:[\t\n\r -~]\0){3}", "utf-16-le"),
    (rb"(?:\0[\t\n\r -~]){3}", "utf-16-be"),
)
_OTHER_FORMATS = (
    (rb"PK\x03\x04.*(?:xl/|\[Content_Types\])", "an Excel workbook", "Save the sheet as CSV."),
    (rb"PK\x03\x04.*opendocument", "an OpenDocument file", "Save the sheet as CSV."),
    (rb"\xd0\xcf\x11\xe0", "an Excel workbook or another Office file", "Save the sheet as CSV."),
    (rb"PK\x03\x04", "a zip archive", "Unpack it and name the file inside."),
    (rb".{257}ustar(?:\0|  \0)", "a tar archive", "Unpack it and name the file inside."),
    (rb"BZh\d1AY", "compressed with bzip2", "Unpack it, or compress it with gzip."),
    (rb"\xfd7zXZ", "compressed with xz", "Unpack it, or compress it with gzip."),
    (rb"\x28\xb5\x2f\xfd", "compressed with zstd", "Unpack it, or compress it with gzip."),
    (rb"\x89HDF", "an HDF5 file", "Save the table as Parquet, FITS or CSV."),
    (rb"Obj\x01", "an Avro file", "Save its records as Parquet."),
    (rb"\x93NUMPY", "a NumPy array", "Save the table as Parquet, FITS or CSV."),
    (rb"%PDF-", "a PDF document", "Name a text file."),
    (rb"\{\\rtf", "rich text (RTF)", "Save it as plain text."),
    (rb"version https://git-lfs", "a Git LFS pointer", "Fetch the file itself with `git lfs pull`."),
)
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19]")
_BEFORE_COMMENT = re.compile(r"""(?:[^#"']|"[^"]*"|'[^']*')*+(?=#)""")


@dataclass(frozen=True)
class Decoded:
    text: str
    guessed: bool
    """The file is in an unnamed code page, so only its ASCII characters are certain."""


def read_text(path: str | os.PathLike[str]) -> str:
    """A text file's content, with "\\n" for line ends.

    A legacy code page does not say which one it is, so it may affect `#` comments only.
    """
    decoded = decode(read_bytes(path), str(path))
    if decoded.guessed:
        for number, line in enumerate(decoded.text.split("\n"), 1):
            before = _BEFORE_COMMENT.match(line)
            if not (before[0] if before else line).isascii():
                raise DataError(
                    f"{path}, line {number}: the file's encoding is not UTF-8, so the characters in "
                    f"{line.strip()!r} are uncertain. Save the file as UTF-8."
                )
    return decoded.text


def read_bytes(path: str | os.PathLike[str]) -> bytes:
    """A file's content, unpacked if it is gzipped."""
    if os.path.isdir(path):
        raise DataError(f"{path} is a folder. Name a file in it.")
    try:
        content = Path(path).read_bytes()
    except FileNotFoundError:
        hint = f"Did you mean {path}.gz?" if os.path.isfile(f"{path}.gz") else "Check the path."
        raise DataError(f"{path} does not exist. {hint}") from None
    except OSError as error:
        raise DataError(f"{path} cannot be read: {error.strerror}. Check the path and its rights.") from None
    except ValueError:
        raise DataError(f"{str(path)!r} is not a valid path. Check it for stray characters.") from None
    # A download of a .gz file is sometimes compressed once more on its way.
    for _ in range(2):
        if content.startswith(b"\x1f\x8b"):
            content = _gunzip(content, str(path))
    return content


def _gunzip(content: bytes, source: str) -> bytes:
    try:
        return gzip.decompress(content)
    except EOFError:
        raise DataError(f"{source} is a truncated gzip file. Copy or download it again.") from None
    except (OSError, zlib.error) as error:
        raise DataError(f"{source} is a damaged gzip file ({error}). Copy or download it again.") from None


def decode(content: bytes, source: str) -> Decoded:
    for signature, what, fix in _OTHER_FORMATS:
        if re.match(signature, content[:4096], re.DOTALL):
            raise DataError(f"{source} is {what}, which tauprobe does not read. {fix}")
    encoding = _unicode_encoding(content)
    guessed = False
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != "utf-8":
            raise DataError(
                f"{source} starts as {encoding.upper()} text but is damaged or cut short at byte "
                f"{error.start}. Save it again as UTF-8."
            ) from None
        text, guessed = content.removeprefix(codecs.BOM_UTF8).decode("cp1252", "replace"), True
    # Files joined with `cat` keep their marks in the middle, and DOS ends a file with Ctrl-Z.
    text = text.replace("\ufeff", "").removesuffix("\x1a")
    if "\r" in text:
        # Python's csv module on Windows doubles the CR unless told otherwise.
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if len(_CONTROL.findall(text, 0, 4096)) > 4:
        raise DataError(
            f"{source} holds binary data in no format that tauprobe reads, or is damaged. "
            "Save it again as text (a table may also be FITS or Parquet)."
        )
    if (place := text.find("\0")) >= 0:
        line = text.count("\n", 0, place) + 1
        raise DataError(
            f"{source}, line {line}: there is a NUL byte, so the file is binary or damaged. "
            "Remove it, or save the file again as text."
        )
    return Decoded(text, guessed)


def _unicode_encoding(content: bytes) -> str:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    for pattern, encoding in _UNMARKED:
        if re.match(pattern, content):
            return encoding
    return "utf-8"
