"""The two ends of the supported versions: `lower-bounds` prints pins, and `newest-python` a path or nothing."""

import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path


def lower_bounds() -> list[str]:
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    return [requirement.replace(">=", "==") for requirement in project["dependencies"]]


def newest_python() -> list[str]:
    """Among those on the path and those of pyenv, if one is newer than this one."""
    pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
    found = {}
    for folder in (*map(Path, os.get_exec_path()), *pyenv.glob("versions/*/bin")):
        for path in folder.glob("python3.*"):
            if (name := re.fullmatch(r"python3\.(\d+)", path.name)) and int(name[1]) > sys.version_info.minor:
                if subprocess.run([path, "-c", "import venv, ensurepip"], capture_output=True).returncode == 0:
                    found[int(name[1])] = str(path)
    return [found[max(found)]] if found else []


if __name__ == "__main__":
    print("\n".join({"lower-bounds": lower_bounds, "newest-python": newest_python}[sys.argv[1]]()))
