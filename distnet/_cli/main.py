"""The ``distnet`` command: its arguments, and how errors and interrupts become exit codes.

Each subcommand is the function of its name in `commands`. That is imported only after parsing, so --help is instant.
"""

import contextlib
import os
import re
import signal
import sys
import threading
import warnings
from argparse import ArgumentParser, BooleanOptionalAction
from collections.abc import Sequence

from .._errors import DistnetError
from .._version import __version__

_EXIT_USER_ERROR = 2  # argparse uses the same code.
_EXIT_INTERRUPTED = 130  # 128 + SIGINT, as shells report it.
_OPTIONS_WITH_NEGATIVE_VALUES = ("--above", "--below", "--failure-value", "--noise")


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit code. Without `argv`, this is the process's own command line."""
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(AttributeError):  # A console may lack the letters of a name.
            stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    words = _with_negatives_attached(sys.argv[1:] if argv is None else argv)
    arguments = vars(_parser().parse_args(words))
    owns_process = argv is None and threading.current_thread() is threading.main_thread()
    if owns_process:
        signal.signal(signal.SIGTERM, signal.default_int_handler)  # This is how queues and clouds stop a run.
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            from . import commands

            command = getattr(commands, arguments.pop("command"))
            command(**arguments)
            sys.stdout.flush()
    except BrokenPipeError:  # A reader such as `head` has left. Python would complain again when it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (DistnetError, OSError) as error:
        print(f"distnet: error: {error}", file=sys.stderr)
        return _EXIT_USER_ERROR
    except KeyboardInterrupt as interrupt:
        print("\ndistnet: interrupted.", *getattr(interrupt, "__notes__", []), file=sys.stderr, flush=True)
        if owns_process:
            os._exit(_EXIT_INTERRUPTED)  # A thread may be deep in a slow model, and Python would wait for it.
        return _EXIT_INTERRUPTED
    return 0


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    print(f"distnet: warning: {message}", file=sys.stderr)


def _with_negatives_attached(words: Sequence[str]) -> list[str]:
    """Turn ``--above -1e-3`` into ``--above=-1e-3``, since argparse would take that number for an option."""
    joined: list[str] = []
    for word in words:
        if joined and joined[-1] in _OPTIONS_WITH_NEGATIVE_VALUES and re.match(r"-[\d.]", word):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined


def _parser() -> ArgumentParser:
    parser = ArgumentParser(prog="distnet", description="Surrogates and sensitivity indices of costly models.")
    parser.add_argument("--version", action="version", version=f"distnet {__version__}")
    subparsers = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str) -> ArgumentParser:
        return subparsers.add_parser(name, help=summary, description=summary)

    _add_job(command("run", "run or resume a job"))
    _add_job(command("plan", "say what a job would cost, without running it"))
    _add_store(command("status", "show how far the run in a store is"))
    _define_points(command("points", "write the points that still need a result, as CSV"))
    _define_ingest(command("ingest", "store an outside simulator's results"))
    _define_runs(command("runs", "write every run in a store, as CSV"))
    _define_fit(command("fit", "fit a surrogate to a table of runs"))
    _define_predict(command("predict", "evaluate a surrogate at a table of points"))
    _define_show(command("show", "print a surrogate's moments, errors, quantiles, chances and indices"))
    _define_calibrate(command("calibrate", "print which inputs match measurements, and write samples of them as CSV"))
    _define_minimize(command("minimize", "print the best design on a surrogate"))
    _define_export(command("export", "write a surrogate as .c, .py, .fmu, .onnx or .xlsx"))
    _define_report(command("report", "write a self-contained HTML report"))
    return parser


# Arguments that several commands share.


def _add_job(command: ArgumentParser) -> None:
    command.add_argument("job", metavar="JOB", help="a job file (TOML)")
    command.add_argument("--store", metavar="STORE", help="use this store, and not the job file's")


def _add_store(command: ArgumentParser) -> None:
    command.add_argument("store", metavar="STORE", help="a store's folder or URL")


def _add_failure_value(command: ArgumentParser, meaning: str = "a result that marks a failed run") -> None:
    command.add_argument("--failure-value", type=float, metavar="V", help=meaning)


def _add_encoding(command: ArgumentParser) -> None:
    command.add_argument("--encoding", metavar="NAME", help="of a table that is not Unicode, such as cp1251")


def _add_overwrite(command: ArgumentParser) -> None:
    command.add_argument("--overwrite", action="store_true", help="replace a file even if distnet did not write it")


def _add_output(command: ArgumentParser, default: str = "standard output") -> None:
    command.add_argument("-o", "--output", metavar="FILE", help=f"where to write (default: {default})")
    _add_overwrite(command)


# The arguments of each command.


def _define_points(command: ArgumentParser) -> None:
    _add_job(command)
    _add_output(command)


def _define_ingest(command: ArgumentParser) -> None:
    _add_job(command)
    command.add_argument("results", metavar="RESULTS", help="a table with id and the outputs")
    _add_failure_value(command)
    _add_encoding(command)
    command.add_argument("--average", action="store_true", help="take the mean of rows with one id")
    command.add_argument("--replace", action="store_true", help="override stored results; nan withdraws one")


def _define_runs(command: ArgumentParser) -> None:
    _add_store(command)
    _add_output(command)


def _define_fit(command: ArgumentParser) -> None:
    add = command.add_argument
    add("table", metavar="TABLE", help="CSV or similar text, or Dakota's tabular file")
    add("--outputs", required=True, metavar="A,B", help="the columns to fit; 2020:2039 is one curve")
    add("--inputs", metavar="FILE", help="a parameter file or job file (default: a guess)")
    add("--store", required=True, metavar="STORE", help="where to save the surrogate")
    add("--seed", type=int, default=0, help="decides the folds (default: 0)")
    add("--noisy", action=BooleanOptionalAction, help="whether runs at one point differ")
    add("--term-factor", type=float, default=1.0, metavar="F", help="raises the cap on terms (default: 1)")
    _add_failure_value(command)
    _add_encoding(command)


def _define_predict(command: ArgumentParser) -> None:
    _add_store(command)
    command.add_argument("points", metavar="POINTS", help="a table with a column per input")
    _add_encoding(command)
    _add_output(command)


def _define_show(command: ArgumentParser) -> None:
    _add_store(command)
    add = command.add_argument
    add("--format", choices=["text", "csv", "json"], default="text", type=str.lower, help="(default: text)")
    add("--only", metavar="OUTPUT", help="answer for this output alone")
    add("--quantile", action="append", metavar="Q,Q", help="shares such as 0.99 (default: 0.05,0.5,0.95)")
    add("--above", type=float, metavar="V", help="add the chance of a value above this")
    add("--below", type=float, metavar="V", help="add the chance of a value below this; with --above, between them")
    add("--combine", choices=("any", "all"), help="one chance, that any or all outputs or cells pass the limit")
    add("--group", action="append", metavar="NAME=A,B", help="count these inputs as one; may be repeated")
    add("--of", choices=("run", "mean"), default="run", help="with noise, answer for a new run or for the mean of many")
    _add_output(command)


def _define_calibrate(command: ArgumentParser) -> None:
    _add_store(command)
    add = command.add_argument
    add("data", metavar="DATA", help="a table of the outputs that were measured, and any inputs that were set")
    _add_encoding(command)
    add(
        "--noise",
        action="append",
        metavar="[OUTPUT=]V",
        help="a standard deviation, such as 0.5 or 10%% (default: estimate it)",
    )
    _add_failure_value(command, "a value that marks a gap in the data")
    add("--over", action="append", metavar="A,B", help="the inputs to find (default: all that the data lack)")
    add("--discrepancy", action="store_true", help="allow for a smooth mismatch between the model and the world")
    add("--seed", type=int, help="of the sampler (default: the store's)")
    add("--report", metavar="FILE", help="also write an HTML report with the posterior")
    _add_output(command, "beside the data, ending in .posterior.csv")


def _define_minimize(command: ArgumentParser) -> None:
    _add_store(command)
    add = command.add_argument
    add("output", nargs="?", metavar="OUTPUT", help="the one to minimize (default: the one without limits)")
    add("--over", action="append", metavar="A,B", help="the inputs to choose; the others vary (default: all)")
    add("--subject-to", action="append", metavar="'NAME<=V'", help="a limit on an output; may be repeated")
    add("--chance", type=float, help="the allowed chance of passing each output's limits")
    add("--maximize", action="store_true", help="seek the greatest value")
    add("--seed", type=int, help="of the search (default: the store's)")
    add("--report", metavar="FILE", help="also write an HTML report with the optimum")
    _add_overwrite(command)


def _define_export(command: ArgumentParser) -> None:
    _add_store(command)
    command.add_argument("-o", "--output", required=True, metavar="FILE", help="its ending chooses the format")
    command.add_argument("--tolerance", type=float, metavar="V", help="drop terms up to this error over the std")
    _add_overwrite(command)


def _define_report(command: ArgumentParser) -> None:
    _add_store(command)
    _add_output(command, "beside the store, ending in .report.html")
