"""Draws the pictures of the README and the gallery into docs/: `python pictures.py [EXAMPLE ... | code]`."""

import contextlib
import re
import runpy
import sys
import tempfile
from pathlib import Path

from PIL import Image

from bbgky_cli.main import main

DOCS = Path(__file__).resolve().parents[1] / "docs"
EXAMPLES = ("rubidium-tube", "dimer", "rubidium-ramsey", "split-gas", "droplet", "vortex", "driven-lattice")
WIDTH = 1400  # In pixels. That keeps a picture to a few hundred kB.


def keep(path: Path) -> None:
    picture = Image.open(path).convert("RGB")
    picture.thumbnail((WIDTH, 2 * WIDTH))
    picture.save(DOCS / path.name, optimize=True)


def run_gallery_code() -> None:
    blocks = re.findall(r"```python\n(.*?)```", (DOCS / "gallery.md").read_text(encoding="utf-8"), re.DOTALL)
    Path("gallery.py").write_text("\n".join(blocks), encoding="utf-8")
    runpy.run_path("gallery.py")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for name in sys.argv[1:] or (*EXAMPLES, "code"):
            if name == "code":
                run_gallery_code()
            elif main(["run", "--example", name, "-o", f"{name}.h5"]):
                sys.exit(f"The example {name} has failed.")
        for path in Path().glob("*.png"):
            keep(path)
