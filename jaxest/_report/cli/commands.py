"""The command line's arguments, and what each command does."""

import argparse
import contextlib
import io
import os
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from ..._errors import InputError, SolveError
from ..._fit.fit import fit
from ..._version import __version__
from .demo import write_demo
from .outputs import show, unused_folder, write_results
from .sources import read_source

if TYPE_CHECKING:
    from distributed import Client

_NOT_CONVERGED, _BAD_INPUT = 1, 2
_INTERRUPTED = 130  # As shells report Ctrl-C: 128 plus the number of SIGINT.
_HELP = {
    "file": "a .py file that defines `problem` (and, if you like, `method`), or a PEtab .yaml file",
    "starts": "random starts, or auto for as many as it takes (default: one, from the model's values)",
    "seed": "decides the random starts (default: 0)",
    "max_time": "stop the search after this long, and report the best so far",
    "output": "where results go (default: a new folder, FILE-results)",
    "checkpoint": "save finished starts here, and resume from them",
    "scheduler": "run on a Dask scheduler: its address, or its scheduler file",
    "folder": "default: jaxest-demo",
}


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    options = _parser().parse_args(arguments)
    os.environ.setdefault("MPLBACKEND", "Agg")
    if isinstance(sys.stdout, io.TextIOWrapper):  # The problem's own script may print, too.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        return options.run(options)
    except (InputError, SolveError, OSError) as error:
        show(f"jaxest: {error}", sys.stderr)
        return _NOT_CONVERGED if isinstance(error, SolveError) else _BAD_INPUT
    except KeyboardInterrupt:
        hint = " The same command resumes." if getattr(options, "checkpoint", None) else ""
        show(f"jaxest: interrupted.{hint}", sys.stderr)
        return _INTERRUPTED


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="jaxest", description="Fit dynamical models to data.")
    parser.add_argument("--version", action="version", version=f"jaxest {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    fitting = commands.add_parser(
        "fit",
        help="fit the problem in a Python or PEtab file",
        description="Fit a problem, print the report, and save it with tables and plots. The exit "
        "status is 0 if the fit converged, 1 if it did not, and 2 for bad input.",
    )
    fitting.set_defaults(run=_fit)
    add = fitting.add_argument
    add("file", type=Path, help=_HELP["file"])
    add("--starts", type=_starts, metavar="N", help=_HELP["starts"])
    add("--seed", type=int, help=_HELP["seed"])
    add("--max-time", type=float, metavar="SECONDS", help=_HELP["max_time"])
    add("-o", "--output", type=Path, metavar="FOLDER", help=_HELP["output"])
    add("--checkpoint", type=Path, metavar="PATH", help=_HELP["checkpoint"])
    add("--scheduler", metavar="ADDRESS", help=_HELP["scheduler"])

    demo = commands.add_parser("demo", help="write an example to edit, and fit it")
    demo.set_defaults(run=_demo)
    demo.add_argument("folder", type=Path, nargs="?", default="jaxest-demo", help=_HELP["folder"])
    return parser


def _starts(text: str) -> int | str:
    try:
        return text if text == "auto" else int(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"give a whole number or auto, not {text!r}") from None


def _fit(options: argparse.Namespace) -> int:
    problem, method = read_source(options.file)
    folder = options.output or unused_folder(options.file.with_name(f"{options.file.stem}-results"))
    _require_writable(folder)
    if options.seed is not None and options.starts is None:
        show("jaxest: --seed has no effect without --starts.", sys.stderr)
    with _executor(options.scheduler) as executor:
        result = fit(
            problem,
            method=method,
            starts=options.starts,
            seed=options.seed or 0,
            max_time=options.max_time,
            checkpoint=options.checkpoint,
            executor=executor,
        )
    try:
        written = write_results(result, folder)
    finally:  # If the disk is full, the printed report is all that remains of the fit.
        show(str(result), sys.stdout)
    show(f"\nSaved in {folder}: {', '.join(written)}", sys.stdout)
    return 0 if result.success else _NOT_CONVERGED


def _demo(options: argparse.Namespace) -> int:
    script, notice = write_demo(options.folder)
    show(f"{notice}\n", sys.stdout)
    command = ["fit", str(script), "--starts", "64"]
    status = _fit(_parser().parse_args(command))
    show(f"\nEdit {script}, and fit it again with: jaxest {' '.join(command)}", sys.stdout)
    return status


def _require_writable(folder: Path) -> None:
    """Find out before a long fit, and without leaving an empty folder if the fit fails."""
    existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise InputError(f"Results cannot go in {folder}: {existing} is not a writable folder.")


@contextlib.contextmanager
def _executor(scheduler: str | None) -> "Iterator[Client | None]":
    if scheduler is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError('--scheduler needs Dask: pip install "jaxest[dask]"') from None
    try:
        client = (
            Client(scheduler_file=scheduler) if Path(scheduler).is_file() else Client(scheduler)
        )
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {scheduler!r}: {error}") from None
    with client:
        yield client
