"""The entry point. Whatever needs no physics is answered before the library, and with it JAX, is imported."""

import difflib
import sys
from collections.abc import Sequence

from . import shipped
from .arguments import BAD_INPUT, DONE, parser


def _show_examples(name: str | None) -> int:
    examples = shipped.examples()
    if name is None:
        lines = (f"{known:<20}{text.splitlines()[0].lstrip('# ')}\n" for known, text in examples.items())
        print("".join(lines), end="")
        return DONE
    if name.lower() not in examples:
        hint = "".join(f" Did you mean {x!r}?" for x in difflib.get_close_matches(name.lower(), examples, n=1))
        print(f"bbgky: error: there is no example {name!r}.{hint} `bbgky examples` lists them.", file=sys.stderr)
        return BAD_INPUT
    print(examples[name.lower()], end="")
    return DONE


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command. Without `arguments`, they are those of the process, and the command may change its settings."""
    parsed = parser().parse_args(arguments)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")  # Messages hold symbols that some consoles lack.
    if parsed.command == "examples":
        return _show_examples(parsed.name)
    from .process import carry_out

    return carry_out(parsed, owns_process=arguments is None)
