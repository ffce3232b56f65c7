"""From the bytes of a case file, as editors save them and people type them, to nested dictionaries."""

import re
import tomllib
from pathlib import Path

from ..base import Json
from ..base.text import FORTRAN_NUMBER, TYPOGRAPHY, decode

MAX_BYTES = 2**20
_MAX_NESTING = 8
_PROTECTED = re.compile(r'''("""[\s\S]*?"""|\'\'\'[\s\S]*?\'\'\'|"(?:[^"\\\n]|\\.)*"|'[^'\n]*'|\#[^\n]*)''')


def read_text(path: Path) -> str:
    if not path.is_file():
        raise FileNotFoundError(f"There is no case file {path}. `bbgky examples` lists some to start from.")
    with open(path, "rb") as file:
        data = file.read(MAX_BYTES + 1)
    if data.startswith(b"\x89HDF"):
        raise ValueError(f"{path} is a result, not a case file. Did you mean `bbgky resume` or `bbgky plot`?")
    if len(data) > MAX_BYTES:
        raise ValueError(f"{path} is larger than the 1 MiB that a case file may have. Put arrays in .npy files.")
    return decode(data)


def _standardise(code: str) -> str:
    """Spellings outside strings and comments that TOML lacks, but that have one meaning."""
    code = re.sub(FORTRAN_NUMBER, r"\1e\2", code)
    code = re.sub(r"(?<![\w.])\.(?=\d)", "0.", code)
    code = re.sub(r"(?<![\w.])(\d+)\.(?=[eE][+-]?\d|[\s,\]}]|$)", r"\1.0", code)
    return re.sub(r"(?i)\b(true|false)\b", lambda word: word[0].lower(), code)


def _explain(error: tomllib.TOMLDecodeError, text: str) -> str:
    place = re.search(r"line (\d+)", str(error))
    line = (text.split("\n")[int(place[1]) - 1] if place else text.rstrip().rpartition("\n")[2]).strip()[:100]
    if re.search(r"=\s*[-+]?[\d.]+,\d", line):
        hint = " A comma is ambiguous: write decimals with a point, as in 0.5, and no thousands separator."
    elif "\\" in line:
        hint = " Write paths with forward slashes."
    elif re.search(r"=\s*[^\s\"'\[{]", line) and "overwrite" not in str(error):
        hint = " Put formulas and words in quotes."
    else:
        hint = ""
    return f"The case is not valid TOML: {error}, in `{line}`.{hint}"


def _lower_keys(value: Json, depth: int = 0) -> Json:
    if depth > _MAX_NESTING:
        raise RecursionError
    if isinstance(value, list):
        return [_lower_keys(item, depth + 1) for item in value]
    if not isinstance(value, dict):
        return value
    table = {}
    for key, item in value.items():
        plain = key.strip().lower().replace("-", "_")
        if plain in table:
            raise ValueError(f"The key '{key}' is given twice. Keys ignore letter case.")
        table[plain] = _lower_keys(item, depth + 1)
    return table


def parse_toml(text: str) -> dict[str, Json]:
    """The tables of a case, with keys in lower case."""
    text = text.translate(TYPOGRAPHY)
    if max(map(len, re.findall(r"[\w.]+", text)), default=0) > 400:
        raise ValueError("The case holds a word or number of more than 400 characters.")
    pieces = _PROTECTED.split(text)
    pieces[::2] = map(_standardise, pieces[::2])
    try:
        return _lower_keys(tomllib.loads("".join(pieces)))
    except tomllib.TOMLDecodeError as error:
        raise ValueError(_explain(error, text)) from None
    except RecursionError:
        raise ValueError(f"The case nests lists or tables more than {_MAX_NESTING} deep.") from None
