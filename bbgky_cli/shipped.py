"""What the library ships beside its code. It is read from the files, as an import of the library would start JAX."""

import importlib.util
import runpy
from pathlib import Path


def _library() -> Path:
    found = importlib.util.find_spec("bbgky_jax")
    assert found is not None and found.origin is not None
    return Path(found.origin).parent


def version() -> str:
    return runpy.run_path(str(_library() / "base" / "version.py"))["__version__"]


def examples() -> dict[str, str]:
    """The text of each example case, by its name."""
    files = (_library() / "cases" / "examples").glob("*.toml")
    return dict(sorted((file.stem, file.read_text(encoding="utf-8")) for file in files))
