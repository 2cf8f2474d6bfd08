"""`Command`, which makes another program the model.

A `Command` holds the user's settings. Once the inputs' names are known, it is turned into a `Program`, which runs
each point in a folder of its own.
"""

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
from .user_types import PathOrUrl

# The choices of which points' folders stay.
_KEEPS = ("failed", "all", "none")
# The bytes of files, in all, that travel to the workers with the model. The others are copied from where they lie.
_CARRIED_BYTES = 8 << 20
# The bytes of the largest template, which is held in memory and filled in for every run.
_LARGEST_TEMPLATE = 64 << 20
# The seed of a point that is tried by hand, and names none.
_TRIAL_SEED = 1


def _paths(argument: str, given: Sequence[PathOrUrl], folder: Path) -> list[Path]:
    """Check the `argument` ``templates`` or ``files``, and make its paths absolute, starting from `folder`."""
    listed = [given] if isinstance(given, str | os.PathLike) else given
    if not isinstance(listed, list | tuple) or not all(isinstance(path, str | os.PathLike) for path in listed):
        raise ArgumentTypeError(f"{argument} must be a list of paths; got {given!r}.")
    paths = [Path(os.path.abspath(folder / Path(path).expanduser())) for path in listed]
    for path in paths:
        if not (path.is_file() or (argument == "files" and path.is_dir())):
            raise DistnetError(f"{argument} lists {path}, which is not a file. Check the path.")
    return paths


def _patterns(read: Mapping[str, str | re.Pattern[str]]) -> dict[str, re.Pattern[str]]:
    """Compile and check the regular expression that finds each output."""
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


def _new_folder_name() -> Path:
    """Return a name that no other study has, for the folder that holds the points' folders."""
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
    keep : {"failed", "all", "none"}, default "failed"
        Which points' folders stay after their runs.
    axis : str, optional
        The column or list in that file along which the others are each a `Curve`, wherever it ends.
    encoding : str, optional
        That of the file that ``read`` names, if it is not Unicode, such as ``"cp1251"``.

    Examples
    --------
    >>> import distnet
    >>> command = distnet.Command(["awk", "BEGIN { print {{width}} * 2 }"])
    >>> command({"width": 1.5})
    [3.0]
    """

    # The defaults for pickles from releases without these attributes.
    axis: str | None = None
    encoding: str | None = None

    def __init__(
        self,
        args: Sequence[PathOrUrl | float],
        *,
        templates: Sequence[PathOrUrl] = (),
        files: Sequence[PathOrUrl] = (),
        read: Mapping[str, str | re.Pattern[str]] | PathOrUrl | Callable[[Path], Any] | None = None,
        keep: str = "failed",
        axis: str | None = None,
        encoding: str | None = None,
    ) -> None:
        if not HAS_CHILDREN:
            raise DistnetError("Command needs Linux or macOS. On Windows, use WSL, or exchange points and results.")
        word_types = str | os.PathLike | int | float
        if not (isinstance(args, list | tuple) and args and all(isinstance(word, word_types) for word in args)):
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
        self.args = [str(word) for word in args]
        self.read = read
        self.keep = keep
        self._folder = Path.cwd()  # relative paths start here, even if the working directory changes later
        self.templates = _paths("templates", templates, self._folder)
        self.files = _paths("files", files, self._folder)
        name_counts = Counter(path.name for path in self.templates + self.files)
        if repeated := [name for name, count in name_counts.items() if count > 1]:
            raise DistnetError(f"Two of the templates and files are named {repeated[0]}. List each once.")
        self._patterns = _patterns(read) if isinstance(read, Mapping) else {}

    def __repr__(self) -> str:
        return f"Command({self.args!r})"

    def __call__(self, point: Mapping[str, float | str]) -> Any:
        """Run the program once, to try the command before a study.

        Parameters
        ----------
        point : dict from input name to value
            It may also have a ``seed``, which is 1 by default.

        Returns
        -------
        list of float, dict by output, or whatever a function given as ``read`` returns

        Raises
        ------
        ModelError
            If the program fails, or its results cannot be read.

        Examples
        --------
        >>> import distnet
        >>> command = distnet.Command(["echo", "gain = {{width}}"], read={"gain": r"gain = (.+)"})
        >>> command({"width": 1.5})
        {'gain': 1.5}
        """
        if not hasattr(point, "keys"):
            raise ArgumentTypeError("Give a Command one point as a dict by input name, or pass it to approximate.")
        program = self._program(list(point.keys()), whole=[], outputs=None, home=None, timeout=None)
        program.check()
        try:
            run = program.run({SEED: _TRIAL_SEED, **point})
            program.settle_folder(run.folder, failed=False)
            return run.result
        except PointError as error:
            raise ModelError(f"The command failed: {error.reason}") from None
        finally:
            program.tidy()

    def _items(self, names: list[str]) -> list[Item]:
        """Return the templates and files that go into each point's folder. `names` are the placeholders."""
        items = []
        for path in self.templates:
            if path.stat().st_size > _LARGEST_TEMPLATE:
                raise DistnetError(f"{path} is too large for a template. Move its fixed part to a file in files.")
            data = path.read_bytes()
            encoding = {codecs.BOM_UTF16_LE: "utf-16-le", codecs.BOM_UTF16_BE: "utf-16-be"}.get(data[:2], "utf-8")
            template = Template(data.decode(encoding, "surrogateescape"), names, str(path))
            items.append(Item(path.name, path.stat().st_mode, template, encoding))
        room = _CARRIED_BYTES
        for path in self.files:
            stat = path.stat()
            if path.is_file() and stat.st_size <= room:
                room -= stat.st_size
                items.append(Item(path.name, stat.st_mode, path.read_bytes()))
            else:
                items.append(Item(path.name, stat.st_mode, path))
        return items

    def _reader(self, outputs: list[str] | None) -> Reader:
        """Return the function that reads a run's results, in the way that ``read`` asks for."""
        read = self.read
        if callable(read):
            return lambda folder, _: read(folder)
        if self._patterns:
            return partial(program_output.from_matches, list(self._patterns))
        if read:
            return partial(program_output.from_file, str(read), outputs, self.axis, encoding=self.encoding)
        return program_output.from_last_line

    def _result_file(self) -> str | None:
        """Name the file with a run's results. It is "" if a function reads the folder, and None for standard output."""
        if callable(self.read):
            return ""
        return str(self.read) if self.read and not self._patterns else None

    def _executable(self, copied: set[str]) -> str:
        """Spell the program's path so that it works from a point's folder, into which these names are `copied`."""
        word = self.args[0]
        parts = Path(word).parts
        if parts and parts[0] in copied:
            return f"./{Path(word)}"
        if "/" in word and "{{" not in word:
            return os.path.abspath(self._folder / Path(word).expanduser())
        return word

    def _failure_hint(self, copied: set[str]) -> str:
        """Return advice for a failed run, if an argument names a file that is not `copied` to the point's folder."""
        left_behind = [
            word
            for word in self.args[1:]
            if word not in copied and not os.path.isabs(word) and os.path.isfile(self._folder / word)
        ]
        if not left_behind:
            return ""
        return f"It runs in a new folder. If it needs {listing(left_behind)}, list that in files."

    def _program(
        self, names: list[str], whole: list[bool], outputs: list[str] | None, home: Path | None, timeout: float | None
    ) -> Program:
        """Prepare the command for inputs with these `names`.

        `whole` tells for each input whether it is discrete, so that its whole values are written without ".0".
        `home` is the folder for the points' folders, by default a new temporary one.
        """
        has_input_named_seed = SEED in (name.strip().casefold() for name in names)
        placeholders = names if has_input_named_seed else [*names, SEED]
        items = self._items(placeholders)
        copied = {item.name for item in items}
        args = [self._executable(copied), *self.args[1:]]
        words = [Template(word, placeholders, f"The argument {word!r}") for word in args]
        home = home or tempfile.gettempdir() / _new_folder_name()
        reader = self._reader(outputs)
        hint = self._failure_hint(copied)
        file = self._result_file()
        return Program(names, whole, words, items, self._patterns, reader, self.keep, timeout, home, hint, file)


def _home_for(store: Location | None) -> Path | None:
    """Choose the folder for the points' folders.

    It goes beside a local store, where every worker and the user can reach it. With a URL, the hosts may share no
    files, so it is a bare name, which each host puts in its own temporary folder.
    """
    if not store:
        return None
    if folder := store.folder:
        return folder.with_name(folder.name.removesuffix(".zarr") + ".runs")
    return _new_folder_name()


def model_of(
    command: Command, inputs: Inputs, outputs: list[str] | None, store: Location | None, timeout: float | None
) -> ProgramModel:
    """Turn a command into the model of a study with these inputs, and warn of formats that would round them."""
    whole = [marginal.discrete for marginal in inputs.marginals]
    program = command._program(inputs.names, whole, outputs, _home_for(store), timeout)  # noqa: SLF001 (not for users)
    for note in format_notes(program, inputs):
        warnings.warn(note, DistnetWarning, stacklevel=4)
    naming = Naming(tuple(outputs or ()), tuple(inputs.outputs or ()))

    # The digest lets a resumed study see that the command has changed.
    words = [text if word.fields else word.fill({}) for word, text in zip(program.words, command.args, strict=True)]
    read = getattr(command.read, "__qualname__", "a function") if callable(command.read) else command.read
    digest = text_digest((read, command.axis), words, command.templates + command.files)
    arguments = Arguments(inputs.lexicon, takes_seed=program.takes_seed)
    return ProgramModel(program, vectorized=False, naming=naming, arguments=arguments, digest=digest)
