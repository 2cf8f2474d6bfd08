"""`Command`: another program as the model."""

import codecs
import os
import re
import secrets
import tempfile
import warnings
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from .._errors import ArgumentTypeError, DistnetError, DistnetWarning, ModelError, listing, suggestion
from .._files import program_output
from .._files.text import check_encoding
from .._models.arguments import SEED, Arguments
from .._models.callers import HAS_CHILDREN
from .._models.model import PointError
from .._models.program import Item, Program, ProgramModel, Reader
from .._models.program_checks import format_notes, text_digest
from .._models.returns import Naming
from .._models.templates import Template
from .._problem.inputs import Inputs
from .._problem.names import check_names
from .._store.location import Location

_KEEPS = ("failed", "all", "none")
_CARRIED_BYTES = 8 << 20  # files that travel with the model; larger ones are copied from where they lie
_LARGEST_TEMPLATE = 64 << 20
_TRIAL_SEED = 1  # for a point that is tried by hand, and names no seed


def _paths(name: str, given: Any, folder: Path) -> list[Path]:
    listed = [given] if isinstance(given, str | os.PathLike) else given
    if not isinstance(listed, list | tuple) or not all(isinstance(each, str | os.PathLike) for each in listed):
        raise ArgumentTypeError(f"{name} must be a list of paths; got {given!r}.")
    paths = [Path(os.path.abspath(folder / Path(each).expanduser())) for each in listed]
    for path in paths:
        if not (path.is_file() or (name == "files" and path.is_dir())):
            raise DistnetError(f"{name} lists {path}, which is not a file. Check the path.")
    return paths


def _patterns(read: Mapping[Any, Any]) -> dict[str, re.Pattern[str]]:
    patterns = {}
    for name, text in zip(check_names("output", list(read)), read.values(), strict=True):
        try:
            patterns[name] = text if isinstance(text, re.Pattern) else re.compile(text, re.MULTILINE)
        except (re.error, TypeError) as error:
            raise DistnetError(f"The pattern for {name!r} is no regular expression: {error}.") from None
        if patterns[name].groups != 1 or not isinstance(patterns[name].pattern, str):
            raise DistnetError(
                f"The pattern for {name!r} must be text with one group, around the number, as in 'gain = (\\S+)'. "
                "Write other groups as (?:...)."
            )
    return patterns


def _new_name() -> Path:
    return Path(f"distnet-runs-{secrets.token_hex(8)}")


class Command:
    """A model that runs another program, once for each point and in a new folder.

    Parameters
    ----------
    args : list of str
        The program and its arguments. No shell is involved.
    templates : list of paths
        Written into the folder under their own names. In them and in ``args``, ``{{name}}`` or
        ``{{name:.6e}}`` becomes that input's value. ``{{seed}}`` becomes a different whole number for each run,
        unless an input has that name.
    files : list of paths
        Files and folders that are copied into it.
    read : dict, str or callable, optional
        A dict from output name to a regular expression with one group, whose last match in the standard
        output counts; or the name of a JSON or CSV file that the program writes; or a function of the
        folder. By default, the numbers on the last line of the standard output.
    keep : {"failed", "all", "none"}
        Which folders stay.
    axis : str, optional
        The column or list in that file along which the others are each a `Curve`, wherever it ends.
    encoding : str, optional
        That of the file that ``read`` names, if it is not Unicode, such as ``"cp1251"``.

    Examples
    --------
    >>> command = Command(["awk", "BEGIN { print {{width}} * 2 }"])
    >>> command({"width": 1.5})
    [3.0]
    """

    axis: str | None = None  # for one that a release has pickled
    encoding: str | None = None

    def __init__(
        self,
        args: Sequence[Any],
        *,
        templates: Sequence[Any] = (),
        files: Sequence[Any] = (),
        read: Mapping[str, Any] | str | Callable[[Path], Any] | None = None,
        keep: str = "failed",
        axis: str | None = None,
        encoding: str | None = None,
    ) -> None:
        if not HAS_CHILDREN:
            raise DistnetError("Command needs Linux or macOS. On Windows, use WSL, or exchange points and results.")
        kinds = str | os.PathLike | int | float
        if not (isinstance(args, list | tuple) and args and all(isinstance(each, kinds) for each in args)):
            raise ArgumentTypeError(f'args must be a list of words, as in ["solver", "in.txt"]; got {args!r}.')
        if keep not in _KEEPS:
            raise DistnetError(f"keep cannot be {keep!r}. {suggestion(keep, _KEEPS)}")
        if not (read is None or callable(read) or (read and isinstance(read, Mapping | str | os.PathLike))):
            raise ArgumentTypeError(f"read must be a dict of patterns, a file's name or a function; got {read!r}.")
        if isinstance(read, str | os.PathLike) and (Path(read).is_absolute() or ".." in Path(read).parts):
            raise DistnetError(f"read names {read}, which all points would share. Name a file in the point's folder.")
        if axis is not None and not (isinstance(axis, str) and isinstance(read, str | os.PathLike)):
            raise ArgumentTypeError(f"axis must name a column of the file that read names; got {axis!r}.")
        self.axis = axis
        self.encoding = check_encoding(encoding)
        self.args, self.read, self.keep, self._folder = [str(each) for each in args], read, keep, Path.cwd()
        self.templates, self.files = _paths("templates", templates, self._folder), _paths("files", files, self._folder)
        names = Counter(path.name for path in self.templates + self.files)
        if twice := [name for name, count in names.items() if count > 1]:
            raise DistnetError(f"Two of the templates and files are named {twice[0]}. List each once.")
        self._patterns = _patterns(read) if isinstance(read, Mapping) else {}

    def __repr__(self) -> str:
        return f"Command({self.args!r})"

    def __call__(self, point: Mapping[str, Any]) -> Any:
        """Try one point, given as a dict from input name to value. It may also have a ``seed``, by default 1."""
        if not hasattr(point, "keys"):
            raise ArgumentTypeError("Give a Command one point as a dict by input name, or pass it to approximate.")
        program = self._program(list(point.keys()), [], None, None, None)
        program.check()
        try:
            run = program.run({SEED: _TRIAL_SEED, **point})
            program.settle_folder(run.folder, False)
            return run.result
        except PointError as error:
            raise ModelError(f"The command failed: {error.reason}") from None
        finally:
            program.tidy()

    def _items(self, names: list[str]) -> list[Item]:
        items, room = [], _CARRIED_BYTES
        for path in self.templates:
            if path.stat().st_size > _LARGEST_TEMPLATE:
                raise DistnetError(f"{path} is too large for a template. Move its fixed part to a file in files.")
            data = path.read_bytes()
            encoding = {codecs.BOM_UTF16_LE: "utf-16-le", codecs.BOM_UTF16_BE: "utf-16-be"}.get(data[:2], "utf-8")
            template = Template(data.decode(encoding, "surrogateescape"), names, str(path))
            items.append(Item(path.name, path.stat().st_mode, template, encoding))
        for path in self.files:
            carried = path.is_file() and path.stat().st_size <= room
            room -= path.stat().st_size * carried
            items.append(Item(path.name, path.stat().st_mode, path.read_bytes() if carried else path))
        return items

    def _reader(self, outputs: list[str] | None) -> Reader:
        read = self.read
        if callable(read):
            return lambda folder, _: read(folder)
        if self._patterns:
            return partial(program_output.from_matches, list(self._patterns))
        return (
            partial(program_output.from_file, str(read), outputs, self.axis, encoding=self.encoding)
            if read
            else program_output.from_last_line
        )

    def _program(
        self, names: list[str], whole: list[bool], outputs: list[str] | None, home: Path | None, timeout: float | None
    ) -> Program:
        has_input_named_seed = SEED in (name.strip().casefold() for name in names)
        placeholders = names if has_input_named_seed else [*names, SEED]
        items = self._items(placeholders)
        first, *rest = self.args
        inside = {item.name for item in items}
        if (Path(first).parts or ("",))[0] in inside:
            first = f"./{Path(first)}"
        elif "/" in first and "{{" not in first:
            first = os.path.abspath(self._folder / Path(first).expanduser())
        words = [Template(word, placeholders, f"The argument {word!r}") for word in (first, *rest)]
        beside = [w for w in rest if w not in inside and not os.path.isabs(w) and os.path.isfile(self._folder / w)]
        hint = f"It runs in a new folder. If it needs {listing(beside)}, list that in files." if beside else ""
        home = home or tempfile.gettempdir() / _new_name()
        reader = self._reader(outputs)
        file = "" if callable(self.read) else str(self.read) if self.read and not self._patterns else None
        return Program(names, whole, words, items, self._patterns, reader, self.keep, timeout, home, hint, file)


def model_of(
    command: Command, inputs: Inputs, outputs: list[str] | None, store: Location | None, timeout: float | None
) -> ProgramModel:
    """The points' folders go beside a local store, where every worker and the user can reach them.

    With a URL, the hosts may share no files.
    """
    folder = store.folder if store else None
    home = folder.with_name(folder.name.removesuffix(".zarr") + ".runs") if folder else _new_name() if store else None
    whole = [each.discrete for each in inputs.marginals]
    program = command._program(inputs.names, whole, outputs, home, timeout)  # noqa: SLF001 (no public name for this)
    for note in format_notes(program, inputs):
        warnings.warn(note, DistnetWarning, stacklevel=4)
    naming = Naming(tuple(outputs or ()), tuple(inputs.outputs or ()))
    words = [each.fill({}) if not each.fields else text for each, text in zip(program.words, command.args, strict=True)]
    read = getattr(command.read, "__qualname__", "a function") if callable(command.read) else command.read
    digest = text_digest((read, command.axis), words, command.templates + command.files)
    arguments = Arguments(inputs.lexicon, takes_seed=program.takes_seed)
    return ProgramModel(program, False, naming, arguments, digest)
