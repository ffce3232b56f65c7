"""From bytes to text, as editors, spreadsheets and instruments save it."""

import codecs
import re

FORTRAN_NUMBER = r"(?<![\w.])(\d+\.?\d*|\.\d+)[dD]([+-]?\d+)"
TYPOGRAPHY = str.maketrans(
    {"“": '"', "”": '"', "„": '"', "‘": "'", "’": "'", "−": "-", "–": "-", "\xa0": " ", "\u202f": " ", "\u3000": " "}
    | {"\ufeff": None, "\u200b": None, "\x1a": None}
)


def decode(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    else:
        encoding = "utf-8-sig"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        # A Windows code page. They agree on ASCII, which is all that keys and numbers use.
        text = data.decode("cp1252", errors="replace")
    return re.sub(r"\r+\n|\r", "\n", text)
