"""The commands, their arguments and their exit statuses."""

import argparse
from pathlib import Path

from .shipped import version

DONE = 0
BAD_INPUT = 2
STOPPED = 3


def parser() -> argparse.ArgumentParser:
    top = argparse.ArgumentParser(
        prog="bbgky",
        description="Quantum dynamics of many bosons from the BBGKY hierarchy.",
        epilog="Exit status: 0 done, 2 bad input, 3 stopped early (what was computed is saved).",
    )
    top.add_argument("--version", action="version", version=version())
    add = top.add_subparsers(title="commands", required=True, metavar="COMMAND", dest="command").add_parser

    solving = argparse.ArgumentParser(add_help=False)
    solving.add_argument("-q", "--quiet", action="store_true", help="show no progress bar")
    solving.add_argument("--no-plot", action="store_true", help="draw no picture")
    solving.add_argument("--device", help="cpu, gpu, or one such as gpu:1 (default: JAX's choice)")
    case = argparse.ArgumentParser(add_help=False, parents=[solving])
    source = case.add_mutually_exclusive_group(required=True)
    source.add_argument("case", nargs="?", type=Path, help="a TOML case file")
    source.add_argument("--example", metavar="NAME", help="one of `bbgky examples`")
    case.add_argument("-o", "--output", type=Path, help="where to write (default: named after the case)")
    case.add_argument("--overwrite", action="store_true", help="replace the output if it exists")
    cluster = argparse.ArgumentParser(add_help=False)
    cluster.add_argument("--coordinator", metavar="HOST:PORT", help="where process 0 listens, without SLURM or MPI")
    cluster.add_argument("--processes", type=int, help="how many processes take part")
    cluster.add_argument("--process-id", type=int, help="this one's number, from 0")

    def command(name: str, text: str, *parents: argparse.ArgumentParser) -> argparse.ArgumentParser:
        return add(name, help=text, description=text, parents=list(parents))

    sub = command("run", "run a case, and write its result and a picture", case, cluster)
    sub.add_argument("--together", action="store_true", help="share the mode functions among all tasks of SLURM or MPI")
    sub = command("resume", "finish an interrupted run, or extend a finished one", solving)
    sub.add_argument("result", type=Path)
    sub.add_argument("--t-end", type=float, help="carry on to this later time")
    sub = command("converge", "run a case, and put error bars on it from neighbouring runs", case)
    sub.add_argument("--tolerance", type=float, default=1e-2, help="the relative error allowed (default: 0.01)")
    sub.add_argument("--rdm", type=int, default=1, help="the order of the RDM to compare (default: 1)")
    sub = command("spectrum", "find and draw the lowest excitations of a case's stationary state", case)
    sub.add_argument("--count", type=int, help="how many frequencies (default: the case's, or 6)")
    command("correlations", "find and draw the correlations at two times of a case's operators", case)
    sub = command("sweep", "run a case for all values in its [sweep] table, skipping what is done", case, cluster)
    sub.add_argument("--batch", type=int, help="members a batch (default: from the memory)")
    sub = command("examples", "list the example cases, or print one to start from")
    sub.add_argument("name", nargs="?")
    sub = command("plot", "draw a result")
    sub.add_argument("result", type=Path)
    sub.add_argument("-o", "--output", type=Path, help="the picture (default: the result's name with .png)")
    sub.add_argument("--animate", action="store_true", help="draw the density in time, as a GIF")
    sub = command("export", "write the series of a result as a table or as NetCDF")
    sub.add_argument("result", type=Path)
    sub.add_argument("-o", "--output", type=Path, help="a .csv or .nc file (default: the result's name with .csv)")
    sub.add_argument("--overwrite", action="store_true", help="replace the output if it exists")
    return top
