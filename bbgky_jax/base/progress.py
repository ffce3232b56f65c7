"""The progress bars that appear by themselves, once a search has taken long."""

import contextlib
import contextvars
import sys
from collections.abc import Iterator

from tqdm import tqdm

PATIENCE = 10.0  # Seconds before one appears.
_quiet = contextvars.ContextVar("quiet", default=False)


@contextlib.contextmanager
def quietly(quiet: bool) -> Iterator[None]:
    token = _quiet.set(quiet)
    try:
        yield
    finally:
        _quiet.reset(token)


def late_bar(layout: str, total: float | None = None) -> tqdm:
    return tqdm(total=total, file=sys.stderr, delay=PATIENCE, bar_format=layout, disable=_quiet.get())


def say(line: object) -> None:
    print(f"bbgky: {line}", file=sys.stderr)
