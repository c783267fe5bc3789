"""Turning a text file's bytes into UTF-8 with plain line ends."""

import codecs
import re
from pathlib import Path

from mixmod._core.errors import Advice, Option, warn
from mixmod.io.tables._compressed import unpacked

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_FIX = Advice("name its code page with ", Option("encoding"), ", such as cp1250, cp1251, gbk or cp932")


def read_utf8(path: Path, encoding: str | None) -> bytes:
    data = unpacked(path)
    encoding = encoding or _marked(data)
    if encoding or not data.isascii():
        try:
            text = data.decode(encoding or "utf-8")
        except LookupError:
            raise ValueError(f"{encoding!r} is not a known encoding; try utf-8, utf-16 or cp1252") from None
        except UnicodeDecodeError as error:
            if encoding:
                line = len((data[: error.start].decode(encoding, "replace") + ".").splitlines())
                raise ValueError(
                    Advice(f"{path.name}: line {line} is not valid {encoding}; ", _FIX)
                ) from None
            text = _western(path, data, error.start)
        data = text.lstrip("\ufeff").encode()
    if b"\0" in data:
        _check_is_text(path, data)
        warn(f"{path.name}: removed NUL characters, first on line {data.count(10, 0, data.index(0)) + 1}")
        data = data.replace(b"\0", b"")
    data = data.replace(b"\r\n", b"\n") if b"\r" in data else data
    # What is left comes from old Macs, or from a Windows line end that was converted twice.
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data.removesuffix(b"\x1a")


def _marked(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows as a zero in every second byte of digits and delimiters.
    even, odd = data[:2000:2], data[1:2000:2]
    for zeros, letters, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2 and letters.count(0) < len(letters) / 20 and 10 in letters:
            return encoding
    return None


def _check_is_text(path: Path, data: bytes) -> None:
    start = data[:4096]
    if len(re.findall(rb"[\x01-\x08\x0e-\x19]", start)) > len(start) / 100 or not start.strip(b"\0"):
        raise ValueError(
            f"{path.name} is not a text table; tables are CSV, xlsx, Parquet, Stata or SPSS files"
        )


def _western(path: Path, data: bytes, position: int) -> str:
    """Read as cp1252 where accents are scattered among ASCII letters, as in Western languages."""
    _check_is_text(path, data)
    line = len((data[:position] + b".").splitlines())
    before = re.split(rb'[,;\t"\r\n]', data[max(0, position - 20) : position])[-1]
    after = re.split(rb'[,;\t"\r\n]', data[position : position + 20])[0]
    value = (before + after).decode("cp1252", "replace")
    other_script = re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", data)
    partly_utf8 = re.search(rb"[\xc2\xc3][\x80-\xbf]", data)
    if other_script or partly_utf8:
        raise ValueError(
            Advice(f"{path.name}: line {line} is not UTF-8 (in cp1252 it has {value!r}); ", _FIX)
        )
    warn(
        Advice(
            f"{path.name} is not UTF-8 and is read as cp1252, so line {line} has {value!r}; ",
            "if that is wrong, ",
            _FIX,
        )
    )
    return data.decode("cp1252")
