"""Long searches: they run a piece at a time, so Ctrl-C ends them at once, and show a progress bar by themselves."""

import contextlib
import contextvars
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from jaxtyping import PyTree
from tqdm import tqdm

from .checks import is_traced

PATIENCE = 10.0  # Seconds before one appears.
_SECONDS = 2.0  # Of a piece. Each takes its memory afresh, which costs a large search a third of a second.
_GROWTH = 30  # The most by which a piece outgrows the one before.
_quiet = contextvars.ContextVar("quiet", default=False)
_begun: contextvars.ContextVar[float | None] = contextvars.ContextVar("begun", default=None)


@contextlib.contextmanager
def quietly(quiet: bool) -> Iterator[None]:
    token = _quiet.set(quiet)
    try:
        yield
    finally:
        _quiet.reset(token)


@contextlib.contextmanager
def one_search() -> Iterator[None]:
    """The bars of its parts wait from its beginning, however short each part is. They take turns on one line."""
    token = _begun.set(time.monotonic())
    try:
        yield
    finally:
        _begun.reset(token)


def late_bar(layout: str, total: float | None = None) -> tqdm:
    begun = _begun.get()
    delay = PATIENCE if begun is None else max(begun + PATIENCE - time.monotonic(), 0.0)
    return tqdm(total=total, file=sys.stderr, delay=delay, leave=begun is None, bar_format=layout, disable=_quiet.get())


def say(line: object) -> None:
    print(f"bbgky: {line}", file=sys.stderr)


def in_pieces(
    advance: partial[PyTree],
    search: PyTree,
    piece: int,
    most: int,
    title: str,
    describe: Callable[..., str],
) -> PyTree:
    """Run a search for at most `most` iterations. The pieces do not change its result.

    `advance(search, until)` iterates until `search.iterations` is `until`, or `search.ended` is set. `piece` is a
    guess of the iterations that take a second.
    """
    if is_traced(advance.args, search):
        return advance(search, np.asarray(most))
    with late_bar(title + ": {n} iterations [{elapsed}{postfix}]") as bar:
        while True:
            before = int(search.iterations)
            clock = time.perf_counter()
            search = advance(search, np.asarray(min(before + piece, most)))
            if is_traced(search):  # Under jit, even a search among constants is.
                return advance(search, np.asarray(most))
            done = int(search.iterations)
            if search.ended or done >= most:
                return search
            piece = int(np.clip(_SECONDS * (done - before) / (time.perf_counter() - clock), 1, _GROWTH * piece))
            bar.set_postfix_str(describe(search), refresh=False)
            bar.update(done - before)
