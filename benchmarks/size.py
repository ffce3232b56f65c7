"""The size of the package beside an earlier commit: `python size.py COMMIT`."""

import ast
import io
import sys
import tempfile
import tokenize
from collections import Counter
from pathlib import Path

from against_release import ROOT, checkout

LAYOUT = (tokenize.NL, tokenize.NEWLINE, tokenize.INDENT, tokenize.DEDENT, tokenize.ENDMARKER, tokenize.COMMENT)


def measure(text: str) -> Counter[str]:
    """Blank lines, comments and docstrings are no code."""
    nodes = list(ast.walk(ast.parse(text)))
    docstrings = {n.lineno for n in nodes if isinstance(n, ast.Expr) and isinstance(n.value, ast.Constant)}
    tokens = list(tokenize.generate_tokens(io.StringIO(text).readline))
    code = [x for x in tokens if x.type not in LAYOUT and not (x.type == tokenize.STRING and x.start[0] in docstrings)]
    annotations = [ast.unparse(n.annotation) for n in nodes if isinstance(n, ast.arg) and n.annotation]
    return Counter(
        {
            "lines of code": len({line for x in code for line in range(x.start[0], x.end[0] + 1)}),
            "tokens": len(code),
            "comments": sum(x.type == tokenize.COMMENT for x in tokens),
            "conditional expressions": sum(isinstance(n, ast.IfExp) for n in nodes),
            "arguments": len(annotations),
            "arguments with Any": sum("Any" in text for text in annotations),
        }
    )


def size(root: Path) -> Counter[str]:
    return sum((measure(file.read_text(encoding="utf-8")) for file in (root / "bbgky_jax").rglob("*.py")), Counter())


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        then, now = size(Path(checkout(sys.argv[1], folder))), size(ROOT)
    for name in then:
        print(f"{name:<26}{then[name]:>8}{now[name]:>8}")
