"""Another program as the model: a new folder for each point, the run, and its result.

The points' folders lie in one *home* folder. Each is named ``running-<key>`` at first. Once it is known whether the
point has failed, its folder is *settled*: removed, or renamed to ``failed-<key>`` or ``point-<key>``, as `keep`
says. That is usually right after the run. But while the study is unsure of its outputs' shapes, a result may yet
turn out to be the odd one. The folder is then *held*, and the driver settles it later, by the key in the run's
`Trace`.

A folder starts with copies of the user's templates and files, which often include the output of an old run. If the
program then writes nothing, or only appends, that old output would pass for its result. `Copies` guards against
this. It notes the files before the run, compares them after it, and fails the point if its result depends on what
was merely copied.
"""

import contextlib
import os
import re
import shutil
import socket
import tempfile
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._errors import DistnetError
from .._problem.choice import plain
from .._problem.curve import Curve
from .._problem.outputs import Labelled, Outputs
from .answer import Answer, Trace
from .appended import Original
from .arguments import SEED
from .capture import Capture, Outcome, run_program
from .copies import Copies
from .model import Model, PointError, exit_error, timed_out
from .templates import Field, Template

RUNNING_PREFIX = "running-"
# Makes a run's result from its folder and its standard output.
Reader = Callable[[Path, Capture], Any]


class Item(NamedTuple):
    """Something that each point's folder starts with."""

    name: str
    mode: int
    content: bytes | Template | Path  # the last is copied from where it lies
    encoding: str = "utf-8"

    def write_into(self, folder: Path, values: Mapping[str, Any]) -> None:
        """Put it into the folder of the point that has these values."""
        path = folder / self.name
        if isinstance(self.content, Path):
            copy = shutil.copytree if self.content.is_dir() else shutil.copy
            copy(self.content, path)
            return
        path.write_bytes(self.original(self.name, values).content)
        path.chmod(self.mode | 0o600)

    def original(self, name: str, values: Mapping[str, Any]) -> Original:
        """Return what `write_into` puts into a file. Its ``name`` is the item's, or that of a file within the item."""
        if isinstance(self.content, Path):
            return Original((self.content.parent / name).read_bytes())
        if isinstance(self.content, Template):
            text = self.content.fill(values)
            return Original(text.encode(self.encoding, "surrogateescape"), self.content.lines_with_fields)
        return Original(self.content)


@dataclass(frozen=True)
class Program:
    """A command line with its files, which is called like a function of one point."""

    names: list[str]  # of the inputs
    whole: list[bool]  # by input: whether its whole values are written without ".0"
    words: list[Template]  # argv: the program and its arguments
    items: list[Item]
    patterns: dict[str, re.Pattern[str]]  # by output, to find it in the standard output
    reader: Reader
    keep: str  # which folders stay: "all", "failed" or "none"
    timeout: float | None  # seconds
    place: Path  # of the points' folders; a bare name is in each host's own temporary folder
    hint: str = ""  # a line of advice that is added to a failure's message
    # Where the result is: None for the standard output, a file's name, or "" if a function reads the whole folder.
    result_file: str | None = None
    # The copied files that any run so far has written to, and which are thus results. This set grows as runs end.
    rewritten: set[str] = field(default_factory=set)

    @property
    def home(self) -> Path:
        """The folder that holds the points' folders on this machine."""
        return _home(self.place)

    @property
    def fields(self) -> list[Field]:
        """The distinct placeholders in its arguments and templates."""
        templates = self.words + [item.content for item in self.items if isinstance(item.content, Template)]
        return sorted({field for template in templates for field in template.fields})

    @property
    def takes_seed(self) -> bool:
        """Whether it has a placeholder for the seed that is not an input's."""
        return SEED not in self.names and any(field.name == SEED for field in self.fields)

    def check(self) -> None:
        """Raise if the program or one of its files is missing on this machine."""
        for item in self.items:
            if isinstance(item.content, Path) and not item.content.exists():
                raise DistnetError(f"The file {item.content} is not there. Put it where every worker sees it.")
        if self.words[0].fields:
            return
        program = self.words[0].fill({})
        if program.startswith("./") or shutil.which(program):
            return
        if os.path.isfile(program):
            raise DistnetError(f"The program {program} is not executable. Use chmod +x, or put its interpreter first.")
        raise DistnetError(f"The program {program!r} is not found. Install it, put it on the PATH, or give its path.")

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.check()  # so that a worker that lacks the program cannot load the model

    def __call__(self, point: np.ndarray, seed: int | None = None) -> "ProgramRun":
        """Run the program at one ``(inputs,)`` point."""
        columns = zip(self.names, point.tolist(), self.whole, strict=True)
        values = {name: plain(x) if whole else x for name, x, whole in columns}
        return self.run({SEED: seed, **values})

    def _original(self, values: Mapping[str, Any], name: str) -> Original:
        """Return what a file of a point's folder held before the run."""
        item = next(item for item in self.items if item.name == Path(name).parts[0])
        return item.original(name, values)

    def _new_folder(self, values: Mapping[str, Any]) -> tuple[Path, Copies]:
        """Make a point's folder with its files, and note how they are before the run."""
        try:
            self.home.mkdir(mode=0o700, exist_ok=True)
            folder = Path(tempfile.mkdtemp(prefix=RUNNING_PREFIX, dir=self.home))
            for item in self.items:
                item.write_into(folder, values)
            return folder, Copies(folder, partial(self._original, values))
        except OSError as error:
            raise PointError(f"its folder in {self.home} could not be made: {error}") from None

    def _read(self, folder: Path, outcome: Outcome, copies: Copies) -> Any:
        """Read a run's result, and raise `PointError` if it comes from a copied file and not from the run."""
        self.rewritten.update(copies.rewritten)
        read = partial(self.reader, folder, outcome.output)
        if self.result_file is None:  # the result is in the standard output
            return read()
        if self.result_file:  # it is in one named file
            copies.refuse(self.result_file)
            result = read()
        else:  # the user's function may read any files
            result = copies.read_with(read, self.rewritten)
        copies.refuse_old_lines(read, result)
        return result

    def _result(self, folder: Path, outcome: Outcome, copies: Copies) -> Any:
        """Return the result of a run that has ended, or raise `PointError` with the reason for which it has none."""
        if outcome.code is None:
            error = timed_out(self.timeout or 0)
            error.spoils_process = True  # part of the program may still run, so a child process must be replaced
            raise error
        if outcome.code:
            raise exit_error("the program", outcome.code)
        try:
            result = self._read(folder, outcome, copies)
        except PointError:
            raise
        except Exception as error:
            kind = "" if isinstance(error, DistnetError) else f"{type(error).__name__}: "
            raise PointError(f"its output could not be read: {kind}{error}") from None
        if _has_blank_output(result):
            raise PointError("its output is NaN or infinite")
        return result

    def run(self, values: Mapping[str, Any]) -> "ProgramRun":
        """Run the program with these values in its placeholders. The caller must settle the run's folder."""
        words = [word.fill(values) for word in self.words]
        run = ProgramRun(self, *self._new_folder(values))
        with run.explaining():
            try:
                run.outcome = run_program(words, run.folder, self.patterns, self.timeout)
            except OSError as error:
                raise PointError(f"the program did not start: {error}") from None
            run.copies.compare()
            _save_output(run.folder, run.outcome, run.copies.untouched)
            run.result = self._result(run.folder, run.outcome, run.copies)
        return run

    def settle_folder(self, folder: Path, failed: bool) -> str:
        """Remove a point's folder, or name it by how its run ended. Return a line on where it is kept, or ""."""
        if self.keep == "none" or (self.keep == "failed" and not failed):
            shutil.rmtree(folder, ignore_errors=True)
            return ""
        prefix = "failed-" if failed else "point-"
        with contextlib.suppress(OSError):
            folder = folder.rename(folder.with_name(prefix + _key(folder)))
        host = "" if self.place.is_absolute() else f" on {socket.gethostname()}"
        return f"Its folder is kept: {folder}{host}"

    def tidy(self) -> None:
        """Remove what a study has left in the home folder and is not to be kept."""
        _tidy(self.place, self.keep)


def _home(place: Path) -> Path:
    return place if place.is_absolute() else tempfile.gettempdir() / place


def _tidy(place: Path, keep: str) -> None:
    """Remove the folders of calls that were cut off, and then the home if it is empty."""
    home = _home(place)
    if keep != "all":
        for folder in home.glob(f"{RUNNING_PREFIX}*"):
            shutil.rmtree(folder, ignore_errors=True)
    with contextlib.suppress(OSError):
        home.rmdir()


def _has_blank_output(result: Any) -> bool:
    """Tell whether some output has no finite number at all. Gaps in an array may be a mask, and do not count."""
    outputs = result.values() if isinstance(result, Mapping) else [result]
    with contextlib.suppress(TypeError, ValueError):  # what is no number gets its error when the result is read
        for output in outputs:
            values = np.asarray(output.values if isinstance(output, Labelled | Curve) else output)
            if values.size and not np.isfinite(values).any():
                return True
    return False


def _save_output(folder: Path, outcome: Outcome, untouched: set[str]) -> None:
    """Write the captured streams into the folder: over a copy of an earlier run's, but never over the program's own."""
    for name, capture in (("stdout.txt", outcome.output), ("stderr.txt", outcome.errors)):
        with contextlib.suppress(OSError), (folder / name).open("wb" if name in untouched else "xb") as file:
            file.write(capture.tail)
            untouched.discard(name)


def _key(folder: Path) -> str:
    """Return the part of a point's folder's name that stays when it is settled."""
    return folder.name.partition("-")[2]


@dataclass
class ProgramRun:
    """One run of a program, whose folder has not been settled yet."""

    program: Program
    folder: Path
    copies: Copies
    outcome: Outcome | None = None
    result: Any = None

    def fail(self, reason: str) -> str:
        """Settle the folder as failed, and return the reason with all that helps to find its cause."""
        lines = [reason.rstrip(".") + ".", self.program.settle_folder(self.folder, failed=True), self.program.hint]
        if self.outcome and (ending := self.outcome.errors.ending()):
            lines.append(f"Its error output ends with:\n{ending}")
        elif self.outcome and (ending := self.outcome.output.ending(lines=5)):
            lines.append(f"Its output ends with:\n{ending}")
        return "\n".join(filter(None, lines))

    @contextlib.contextmanager
    def explaining(self) -> Iterator[None]:
        """Fail the run on any `PointError` in the block, and add the folder and the program's output to its message."""
        try:
            yield
        except PointError as error:
            error.args = (self.fail(error.reason),)
            raise


@dataclass(frozen=True)
class ProgramModel(Model):
    """A model that runs a program. A point's folder outlives the reading of its result, which may yet fail."""

    function: Program

    def evaluate(
        self, points: np.ndarray, known: Outputs | None, hold_folder: bool = False, seed: int | None = None
    ) -> Answer:
        """Run the program at one point. `known` are the outputs of earlier runs, which its result should match."""
        run: ProgramRun = self.call(points, seed)
        with run.explaining():
            answer = self.read(run.result, count=1, known=known)
        trace = Trace(_key(run.folder), frozenset(run.copies.rewritten), frozenset(run.copies.read))
        if answer.reasons:
            return answer._replace(reasons={0: run.fail(answer.reasons[0])}, trace=trace)
        if hold_folder and self.function.keep != "none":
            return answer._replace(trace=trace)
        self.function.settle_folder(run.folder, failed=False)
        return answer._replace(trace=trace._replace(folder=""))

    def settle_folder(self, folder: str, failed: bool) -> str:
        path = next(self.function.home.glob(f"*-{folder}"), None)
        return self.function.settle_folder(path, failed) if path else ""

    def tidy(self) -> None:
        self.function.tidy()

    def tidy_elsewhere(self) -> Callable[[], None] | None:
        if self.function.place.is_absolute():  # the workers share it, so the driver's tidying is enough
            return None
        return partial(_tidy, self.function.place, self.function.keep)
