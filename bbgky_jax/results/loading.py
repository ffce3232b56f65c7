"""Reading result files."""

from pathlib import Path

from ..storage.results import open_file, read_result
from .result import Result


def load_result(path: Path, *, light: bool = False, most: int | None = None) -> Result:
    """A single run. See `read_result` for the ways to read less of it."""
    with open_file(path) as file:
        if file.attrs["kind"] != "result":
            raise ValueError(f"{path} holds a {file.attrs['kind']}, not a single run. Read it in Python with load.")
        if most is not None and "states/body" in file:
            rows = sum(data.nbytes // len(data) for data in file["states"].values())
            most = min(most, max(20, 2**24 // rows))
        return Result(*read_result(file, light=light, most=most))
