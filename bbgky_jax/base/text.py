"""From bytes to text, as editors, spreadsheets and instruments save it."""

import re

import charset_normalizer

FORTRAN_NUMBER = r"(?<![\w.])(\d+\.?\d*|\.\d+)[dD]([+-]?\d+)"
TYPOGRAPHY = str.maketrans(
    {"“": '"', "”": '"', "„": '"', "‘": "'", "’": "'", "−": "-", "–": "-", "\xa0": " ", "\u202f": " ", "\u3000": " "}
    | {"\ufeff": None, "\u200b": None, "\x1a": None}
)


# Without a list, a few numbers look like any of a hundred encodings. The code pages agree on ASCII, which is all that
# keys and numbers use.
_ENCODINGS = [
    "ascii",
    "utf_8",
    "utf_16",
    "utf_16_le",
    "utf_16_be",
    "utf_32",
    "utf_32_le",
    "utf_32_be",
    "cp1252",
    "latin_1",
]
_ANY_MESS = 10.0  # Rows of numbers look like noise to a detector of prose, which would then rule out the right one.


def decode(data: bytes) -> str:
    best = charset_normalizer.from_bytes(data, cp_isolation=_ENCODINGS, threshold=_ANY_MESS).best()
    if best is None:
        raise ValueError("The file is not text in any known encoding. Save it as UTF-8")
    return re.sub(r"\r+\n|\r", "\n", str(best))
