"""The command line. It imports the rest only once a command needs it, so that --help is instant."""

import argparse
import contextlib
import os
import re
import signal
import sys
import threading
import warnings
from collections.abc import Sequence
from typing import Any

from .._errors import DistnetError
from .._version import __version__

_JOB = {"job": "a job file (TOML)"}
_STORE = {"store": "a store's folder or URL"}
# Each command's help, its arguments, and the help of its -o option if it has one.
_COMMANDS: dict[str, tuple[str, dict[str, str], str | None]] = {
    "run": ("run or resume a job", _JOB, None),
    "plan": ("say what a job would cost, without running it", _JOB, None),
    "status": ("show how far the run in a store is", _STORE, None),
    "points": ("write the points that still need a result, as CSV", _JOB, "standard output"),
    "ingest": ("store an outside simulator's results", {**_JOB, "results": "a table with id and the outputs"}, None),
    "runs": ("write every run in a store, as CSV", _STORE, "standard output"),
    "fit": ("fit a surrogate to a table of runs", {"table": "CSV or similar text, or Dakota's tabular file"}, None),
    "predict": (
        "evaluate a surrogate at a table of points",
        {**_STORE, "points": "a table with a column per input"},
        "standard output",
    ),
    "show": ("print a surrogate's moments, errors, quantiles, chances and indices", _STORE, "standard output"),
    "calibrate": (
        "print which inputs match measurements, and write samples of them as CSV",
        {**_STORE, "data": "a table of the outputs that were measured, and any inputs that were set"},
        "beside the data, ending in .posterior.csv",
    ),
    "minimize": ("print the best design on a surrogate", _STORE, None),
    "export": ("write a surrogate as .c, .py, .fmu, .onnx or .xlsx", _STORE, None),
    "report": ("write a self-contained HTML report", _STORE, "beside the store, ending in .report.html"),
}


def _add_questions(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("--format", choices=["text", "csv", "json"], default="text", type=str.lower, help="(default: text)")
    add("--only", metavar="OUTPUT", help="answer for this output alone")
    add("--quantile", action="append", metavar="Q,Q", help="shares such as 0.99 (default: 0.05,0.5,0.95)")
    add("--above", type=float, metavar="V", help="add the chance of a value above this")
    add("--below", type=float, metavar="V", help="add the chance of a value below this; with --above, between them")
    add("--combine", choices=("any", "all"), help="one chance, that any or all outputs or cells pass the limit")
    add("--group", action="append", metavar="NAME=A,B", help="count these inputs as one; may be repeated")
    add("--of", choices=("run", "mean"), default="run", help="with noise, answer for a new run or for the mean of many")


def _add_calibration(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add(
        "--noise",
        action="append",
        metavar="[OUTPUT=]V",
        help="a standard deviation, such as 0.5 or 10%% (default: estimate it)",
    )
    add("--failure-value", type=float, metavar="V", help="a value that marks a gap in the data")
    add("--over", action="append", metavar="A,B", help="the inputs to find (default: all that the data lack)")
    add("--discrepancy", action="store_true", help="allow for a smooth mismatch between the model and the world")
    add("--seed", type=int, help="of the sampler (default: the store's)")
    add("--report", metavar="FILE", help="also write an HTML report with the posterior")


def _add_design(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("output", nargs="?", metavar="OUTPUT", help="the one to minimize (default: the one without limits)")
    add("--over", action="append", metavar="A,B", help="the inputs to choose; the others vary (default: all)")
    add("--subject-to", action="append", metavar="'NAME<=V'", help="a limit on an output; may be repeated")
    add("--chance", type=float, help="the allowed chance of passing each output's limits")
    add("--maximize", action="store_true", help="seek the greatest value")
    add("--seed", type=int, help="of the search (default: the store's)")
    add("--report", metavar="FILE", help="also write an HTML report with the optimum")


def _with_negatives_attached(words: Sequence[str]) -> list[str]:
    """argparse takes -1e-3 for an option."""
    joined: list[str] = []
    for word in words:
        if joined and joined[-1] in ("--above", "--below", "--failure-value", "--noise") and re.match(r"-[\d.]", word):
            word = f"{joined.pop()}={word}"
        joined.append(word)
    return joined


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="distnet", description="Surrogates and sensitivity indices of costly models.")
    parser.add_argument("--version", action="version", version=f"distnet {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, (summary, arguments, output) in _COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary)
        for argument, meaning in arguments.items():
            command.add_argument(argument, metavar=argument.upper(), help=meaning)
        if "job" in arguments:
            command.add_argument("--store", metavar="STORE", help="use this store, and not the job file's")
        if name == "fit":
            command.add_argument(
                "--outputs", required=True, metavar="A,B", help="the columns to fit; 2020:2039 is one curve"
            )
            command.add_argument("--inputs", metavar="FILE", help="a parameter file or job file (default: a guess)")
            command.add_argument("--store", required=True, metavar="STORE", help="where to save the surrogate")
            command.add_argument("--seed", type=int, default=0, help="decides the folds (default: 0)")
            command.add_argument(
                "--noisy", action=argparse.BooleanOptionalAction, help="whether runs at one point differ"
            )
        if name in ("fit", "ingest"):
            command.add_argument("--failure-value", type=float, metavar="V", help="a result that marks a failed run")
        if name in ("fit", "ingest", "predict", "calibrate"):
            command.add_argument("--encoding", metavar="NAME", help="of a table that is not Unicode, such as cp1251")
        if name == "ingest":
            command.add_argument("--average", action="store_true", help="take the mean of rows with one id")
            command.add_argument("--replace", action="store_true", help="override stored results; nan withdraws one")
        if name == "show":
            _add_questions(command)
        if name == "calibrate":
            _add_calibration(command)
        if name == "minimize":
            _add_design(command)
        if name == "export":
            command.add_argument("-o", "--output", required=True, metavar="FILE", help="its ending chooses the format")
            command.add_argument(
                "--tolerance", type=float, metavar="V", help="drop terms up to this error over the std"
            )
        if output:
            command.add_argument("-o", "--output", metavar="FILE", help=f"where to write (default: {output})")
        if output or name in ("export", "minimize"):
            command.add_argument(
                "--overwrite", action="store_true", help="replace a file even if distnet did not write it"
            )
    return parser


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    print(f"distnet: warning: {message}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(AttributeError):  # a console may lack a name's letters
            stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    arguments = vars(_parser().parse_args(_with_negatives_attached(sys.argv[1:] if argv is None else argv)))
    own_process = argv is None and threading.current_thread() is threading.main_thread()
    if own_process:
        signal.signal(signal.SIGTERM, signal.default_int_handler)  # how queues and clouds ask a run to stop
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            from . import commands

            getattr(commands, arguments.pop("command"))(**arguments)
            sys.stdout.flush()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (DistnetError, OSError) as error:
        print(f"distnet: error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt as interrupt:
        print("\ndistnet: interrupted.", *getattr(interrupt, "__notes__", []), file=sys.stderr, flush=True)
        if own_process:
            os._exit(130)  # a thread may be deep in a slow model, and Python would wait for it
        return 130
    return 0
