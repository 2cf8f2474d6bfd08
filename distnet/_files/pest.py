"""Taking the table of parameters out of a control file of PEST or PEST++, for `parameter_file` to read."""

import re
from pathlib import Path

from .._errors import DistnetError, listing
from .text import FilePath

_COLUMNS = ["parnme", "partrans", "parchglim", "parval1", "parlbnd", "parubnd", "pargp", "scale", "offset", "dercom"]
# Comments start with "#" or "~", and the options of PEST++ may stand on any line.
_NO_DATA = re.compile(r"(?m)(^|[ \t])[#~].*|^[ \t]*\+\+.*")
_SECTION = re.compile(
    r"(?ims)^[ \t]*\*[ \t]*parameter data(?P<external> +external)?[ \t]*$(?P<body>.*?)(?=^[ \t]*\*|\Z)"
)
_FILE_NAME = re.compile(r"""(?m)^[ \t]*(?:"([^"\n]+)"|'([^'\n]+)'|(\S+))""")


def _refusal_of_external(path: FilePath, body: str) -> DistnetError:
    """Say which table to give instead.

    Each line of the section names a table, relative to the control file, and may add how to parse it.
    """
    tables = [Path(path).parent / "".join(name).replace("\\", "/") for name in _FILE_NAME.findall(body)]
    if not tables:
        return DistnetError(f"{path} is a PEST++ control file, but its '* parameter data external' names no table.")
    if len(tables) == 1:
        advice = f"the external table {tables[0]}. Give that table as the parameter file."
    else:
        advice = f"the external tables {listing(tables)}. Join them into one, and give that as the parameter file."
    return DistnetError(f"{path} is a PEST++ control file of version 2, which keeps its parameters in {advice}")


def parameter_table(text: str, path: FilePath) -> str:
    """Turn a control file into its parameters under a header, each on its old line. Other text stays as it is."""
    data = _NO_DATA.sub("", text)
    sections = list(_SECTION.finditer(data))
    if not sections:
        return text
    for section in sections:
        if section["external"]:
            raise _refusal_of_external(path, section["body"])

    lines = [""] * data.count("\n", 0, sections[0].start()) + ["\t".join(_COLUMNS)]
    for line in sections[0]["body"].split("\n")[1:]:
        cells = line.split()
        if len(cells) == len(_COLUMNS) - 1:  # the last one is optional
            cells.append("1")
        is_parameter = len(cells) > 2  # two names tie one parameter to another
        lines.append("\t".join(cells[: len(_COLUMNS)]) if is_parameter else "")
    return "\n".join(lines)
