"""Export a surrogate as a Functional Mock-up Unit (FMU) of the FMI 2.0 standard.

An FMU is a ZIP archive. This one holds ``modelDescription.xml``, the C export with the wrapper ``templates/fmi.c``,
and a shared library for this machine if a C compiler is at hand.
"""

import io
import math
import os
import platform
import shlex
import shutil
import subprocess
import sys
import tempfile
import uuid
import zipfile
from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from .._errors import warn
from .._version import __version__
from .c import sources
from .description import LoweredSurrogate, distinct, printable
from .text import c_number, identifier, template

# The standard's names for processors, by those that Python gives. Any other processor keeps Python's name.
_ARCHITECTURES = {"amd64": "x86_64", "i386": "x86", "i686": "x86", "arm64": "aarch64"}
_ARCHITECTURES |= dict.fromkeys(["armv6l", "armv7l", "armv8l"], "aarch32")
_32_BIT_MODES = {"x86_64": "x86", "aarch64": "aarch32"}  # what a 32-bit Python runs as on a 64-bit processor
_QUOTED_ERROR = 300  # characters from the end of a compiler's complaint that a warning repeats


class _System(NamedTuple):
    """An operating system, as FMI 2.0 names it in ``win64`` and in ``aarch64-windows``, and its libraries' ending."""

    short_name: str
    name: str
    suffix: str


_LINUX = _System("linux", "linux", "so")
_SYSTEMS = {"win32": _System("win", "windows", "dll"), "darwin": _System("darwin", "darwin", "dylib")}


def _variable_names(surrogate: LoweredSurrogate) -> list[str]:
    """Return the names of the inputs, and then of the outputs' cells. The standard keeps ``time`` for the clock."""
    names = [*(variable.name for variable in surrogate.inputs), *surrogate.cells]
    return distinct(["time", *map(printable, names)])[1:]


def _enumeration_name(j: int) -> str:
    """Return the name of the type that lists the categories of input ``j``."""
    return f"words of input {j + 1}"


def _add_interfaces(root: Element, name: str, c_files: list[str], has_gradient: bool) -> None:
    """Declare that the unit serves for both model exchange and co-simulation."""
    shared_attributes = {
        "canGetAndSetFMUstate": "true",
        "canSerializeFMUstate": "true",
        "canNotUseMemoryManagementFunctions": "true",
        "modelIdentifier": name,
        "providesDirectionalDerivative": str(has_gradient).lower(),
    }
    capabilities = {
        "ModelExchange": "completedIntegratorStepNotNeeded",
        "CoSimulation": "canHandleVariableCommunicationStepSize",
    }
    for kind, capability in capabilities.items():
        interface = SubElement(root, kind, shared_attributes | {capability: "true"})
        SubElement(interface, "SourceFiles").extend(Element("File", name=file) for file in c_files)


def _add_enumerations(root: Element, surrogate: LoweredSurrogate) -> None:
    """Define an enumeration type for each categorical input."""
    categories_by_input = {j: variable.categories for j, variable in enumerate(surrogate.inputs) if variable.categories}
    if not categories_by_input:
        return
    types = SubElement(root, "TypeDefinitions")
    for j, categories in categories_by_input.items():
        enumeration = SubElement(SubElement(types, "SimpleType", name=_enumeration_name(j)), "Enumeration")
        for index, category in enumerate(distinct([*map(printable, categories)])):
            SubElement(enumeration, "Item", name=category, value=str(index))


def _add_variables(root: Element, surrogate: LoweredSurrogate) -> None:
    """List the inputs and then the outputs' cells. A variable's value reference is its index in that list."""
    names = _variable_names(surrogate)
    variables = SubElement(root, "ModelVariables")

    def add(description: str, **attributes: str) -> Element:
        index = len(variables)
        identity = {"name": names[index], "valueReference": str(index), "description": printable(description)}
        return SubElement(variables, "ScalarVariable", identity | attributes)

    for j, variable in enumerate(surrogate.inputs):
        variability = "continuous" if variable.is_continuous else "discrete"
        element = add(variable.description, causality="input", variability=variability)
        if variable.categories:
            SubElement(element, "Enumeration", declaredType=_enumeration_name(j), start=str(variable.median))
        else:
            bounds = {"min": variable.low, "max": variable.high}
            finite_bounds = {key: repr(float(bound)) for key, bound in bounds.items() if math.isfinite(bound)}
            SubElement(element, "Real", finite_bounds, start=repr(variable.median))
    for output in surrogate.outputs:
        for _ in range(output.size):
            SubElement(add(output.description, causality="output"), "Real")

    structure = SubElement(root, "ModelStructure")
    for section in ("Outputs", "InitialUnknowns"):
        unknowns = SubElement(structure, section)
        for index in range(len(surrogate.inputs), len(names)):
            SubElement(unknowns, "Unknown", index=str(index + 1))  # the standard counts these from 1


def _model_description(surrogate: LoweredSurrogate, name: str, guid: str, c_files: list[str]) -> bytes:
    """Return ``modelDescription.xml``, with its sections in the order that the standard requires."""
    about = printable(" ".join([surrogate.title, *surrogate.notes]))
    root = Element("fmiModelDescription", fmiVersion="2.0", modelName=name, guid=guid, description=about)
    root.attrib |= {"generationTool": f"distnet {__version__}", "numberOfEventIndicators": "0"}
    _add_interfaces(root, name, c_files, has_gradient=surrogate.program.has_gradient)
    _add_enumerations(root, surrogate)
    log_categories = SubElement(root, "LogCategories")
    for category in ("logStatusDiscard", "logStatusError"):
        SubElement(log_categories, "Category", name=category)
    _add_variables(root, surrogate)
    indent(root)
    return bytes(tostring(root, "UTF-8", xml_declaration=True))


def _binary_paths(name: str) -> list[str]:
    """Return the places in the archive for a library that was built on this machine.

    Since FMI 2.0.4, a folder such as ``linux64`` stands for x86, and other processors have one such as
    ``aarch64-linux``. FMPy still looks only in the former on every processor, so such a library goes in both.
    """
    system = _SYSTEMS.get(sys.platform, _LINUX)
    bits = 64 if sys.maxsize > 2**32 else 32
    machine = platform.machine().lower()
    architecture = _ARCHITECTURES.get(machine, machine)
    if bits == 32:
        architecture = _32_BIT_MODES.get(architecture, architecture)
    folders = [f"{system.short_name}{bits}"]
    if architecture not in ("x86", "x86_64"):
        folders.append(f"{architecture}-{system.name}")
    return [f"binaries/{folder}/{name}.{system.suffix}" for folder in folders]


def _compiler() -> list[str]:
    """Return the command in ``CC``, or else the first usual compiler that is installed, or else an empty list."""
    chosen = shlex.split(os.environ.get("CC", ""), posix=os.name != "nt")
    return chosen or [program for program in ("cc", "gcc", "clang") if shutil.which(program)][:1]


def _library(texts: dict[str, str]) -> bytes | None:
    """Compile the sources, given by file name, for this machine. If that cannot be done, a warning says why."""
    compiler = _compiler()
    reason = "no C compiler was found"
    with tempfile.TemporaryDirectory() as folder:
        for file, text in texts.items():
            Path(folder, file).write_text(text, encoding="utf-8")
        options = ["-std=c99", "-O2", "-shared", "-fPIC", "-fvisibility=hidden", "-o", "unit.bin"]
        macros = ["-DFMI2_OVERRIDE_FUNCTION_PREFIX", "-DWITHOUT_FMI2_HEADERS"]  # a shared library has the plain names
        command = [*compiler, *options, *macros, *(file for file in texts if file.endswith(".c")), "-lm"]
        if compiler and shutil.which(compiler[0]):
            done = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace", check=False)
            if not done.returncode:
                return Path(folder, "unit.bin").read_bytes()
            reason = f"{compiler[0]} failed ({done.stderr.strip()[-_QUOTED_ERROR:]})"
    warn([f"The FMU has sources and no binary, since {reason}. Set CC, or let the importing tool compile it."])
    return None


def _zipped(parts: dict[str, bytes]) -> bytes:
    """Return a ZIP archive without dates, so that equal fits give equal files."""
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w") as archive:
        for file, content in parts.items():
            entry = zipfile.ZipInfo(file)
            entry.external_attr = 0o644 << 16  # the Unix permissions are in the upper 16 bits
            archive.writestr(entry, content, zipfile.ZIP_DEFLATED)
    return stream.getvalue()


def files(surrogate: LoweredSurrogate, path: Path) -> dict[Path, bytes]:
    """Return the content of the FMU."""
    name = identifier(path.stem)
    stem = f"{name}_series"
    source, header = sources(surrogate, stem)
    guid = f"{{{uuid.uuid5(uuid.NAMESPACE_OID, source)}}}"
    fields = {
        "STEM": stem,
        "@PREFIX@": f"{name}_",
        "@GUID@": guid,
        "@START@": ", ".join(c_number(variable.median) for variable in surrogate.inputs),
        "@SMOOTH@": str(int(surrogate.program.has_gradient)),
    }
    wrapper = template("fmi.c")
    for placeholder, text in fields.items():
        wrapper = wrapper.replace(placeholder, text)
    texts = {f"{stem}.c": source, f"{stem}.h": header, f"{name}_fmi.c": wrapper}

    parts = {"modelDescription.xml": _model_description(surrogate, name, guid, [f"{stem}.c", f"{name}_fmi.c"])}
    parts |= {f"sources/{file}": text.encode() for file, text in texts.items()}
    library = _library(texts)
    if library is not None:
        parts |= dict.fromkeys(_binary_paths(name), library)
    return {path: _zipped(parts)}
