"""Bytes to text: compression, byte-order marks and code pages."""

import codecs
import gzip
import io
import re
from pathlib import Path

from casemix.readers.request import Request

GZIP = b"\x1f\x8b"
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
NOT_TEXT = {
    b"PK\x03\x04": "a zip archive or a workbook. Give its name the ending .zip or .xlsx",
    b"\xd0\xcf\x11\xe0": "an old or password-protected workbook. Save it as .xlsx, with no password",
    b"PAR1": "Parquet. Give its name the ending .parquet",
    b"HEADER RECORD*": "a SAS transport file. Give its name the ending .xpt",
    b"<stata_dta>": "a Stata file. Give its name the ending .dta",
    b"$FL2": "an SPSS file. Give its name the ending .sav",
    b"$FL3": "an SPSS file. Give its name the ending .zsav",
    b"7z\xbc\xaf": "a 7-Zip archive. Unpack it first",
    b"Rar!\x1a": "a RAR archive. Unpack it first",
}
# Python keeps each byte that it cannot decode as one of these.
UNDECODED = re.compile("[\udc80-\udcff]+")
WESTERN = re.compile("[À-ÖØ-öø-ÿŒœŠšŽžŸ‘’“”–—°ºªµ£€\xa0]{1,2}")


def is_compressed(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(2) == GZIP


def open_bytes(path: Path) -> io.BufferedIOBase:
    return gzip.open(path) if is_compressed(path) else path.open("rb")


def find_encoding(request: Request) -> str:
    with open_bytes(request.path) as file:
        start = file.read(1024)
    for mark, encoding in MARKS.items():
        if start.startswith(mark):
            return encoding
    for mark, what in NOT_TEXT.items():
        if start.startswith(mark):
            raise request.refuse(f"this is {what}.")
    if request.source.encoding:
        return codecs.lookup(request.source.encoding).name
    for encoding, zeros, rest in (("utf-16-le", 1, 0), ("utf-16-be", 0, 1)):
        if start[zeros::2].count(0) > 0.4 * len(start) and 0 not in start[rest::2]:
            return encoding
    if 0 in start[:32]:
        raise request.refuse("this is not text. Use CSV, Parquet, Excel, SAS, Stata, SPSS or DuckDB.")
    return "utf-8-sig"


def as_western(text: str) -> str | None:
    """The text with its undecoded bytes read as Windows-1252, if that gives accents and not nonsense."""

    def decode(run: re.Match[str]) -> str:
        letters = run[0].encode(errors="surrogateescape").decode("cp1252", "replace")
        return letters if WESTERN.fullmatch(letters) else run[0]

    repaired = UNDECODED.sub(decode, text)
    # One Chinese or Japanese character can pass for two accented letters, but not for a word.
    plausible = repaired == text or re.search("[A-Za-z0-9]", text) or len(text) == 1
    return repaired if plausible and not UNDECODED.search(repaired) else None


def marked(text: str) -> str:
    return UNDECODED.sub("\N{REPLACEMENT CHARACTER}", text)
