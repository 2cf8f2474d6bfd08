"""A Functional Mock-up Unit, version 2.0, around the C file."""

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
from .description import Portable, distinct, printable
from .text import c_number, identifier, template

# The standard's names for processors, by those that Python gives. Any other processor keeps Python's name.
_ARCHITECTURES = {"amd64": "x86_64", "i386": "x86", "i686": "x86", "arm64": "aarch64"}
_ARCHITECTURES |= dict.fromkeys(["armv6l", "armv7l", "armv8l"], "aarch32")
_32_BIT_MODES = {"x86_64": "x86", "aarch64": "aarch32"}


class _System(NamedTuple):
    """An operating system, as FMI 2.0 names it in ``win64`` and in ``aarch64-windows``, and its libraries' ending."""

    short_name: str
    name: str
    suffix: str


_LINUX = _System("linux", "linux", "so")
_SYSTEMS = {"win32": _System("win", "windows", "dll"), "darwin": _System("darwin", "darwin", "dylib")}


def _variable_names(portable: Portable) -> list[str]:
    """Return the names of the inputs, and then of the outputs' cells. The standard keeps ``time`` for the clock."""
    names = [*(variable.name for variable in portable.inputs), *portable.cells]
    return distinct(["time", *map(printable, names)])[1:]


def _variables(root: Element, portable: Portable) -> None:
    names = _variable_names(portable)
    listed, structure = SubElement(root, "ModelVariables"), SubElement(root, "ModelStructure")

    def add(text: str, **attributes: str) -> Element:
        facts = {"name": names[len(listed)], "valueReference": str(len(listed)), "description": printable(text)}
        return SubElement(listed, "ScalarVariable", facts | attributes)

    for j, own in enumerate(portable.inputs):
        variable = add(own.law, causality="input", variability="continuous" if own.is_continuous else "discrete")
        if own.words:
            SubElement(variable, "Enumeration", declaredType=f"words of input {j + 1}", start=str(own.usual))
        else:
            ends = {key: repr(float(end)) for key, end in (("min", own.low), ("max", own.high)) if math.isfinite(end)}
            SubElement(variable, "Real", ends, start=repr(own.usual))
    for output in portable.outputs:
        for _ in range(output.size):
            SubElement(add(output.in_words, causality="output"), "Real")
    for part in (SubElement(structure, "Outputs"), SubElement(structure, "InitialUnknowns")):
        for index in range(len(portable.inputs), len(names)):
            SubElement(part, "Unknown", index=str(index + 1))


def _model_description(portable: Portable, name: str, guid: str, files: list[str]) -> bytes:
    about = printable(" ".join([portable.title, *portable.notes]))
    root = Element("fmiModelDescription", fmiVersion="2.0", modelName=name, guid=guid, description=about)
    root.attrib |= {"generationTool": f"distnet {__version__}", "numberOfEventIndicators": "0"}
    abilities = dict.fromkeys(
        ["canGetAndSetFMUstate", "canSerializeFMUstate", "canNotUseMemoryManagementFunctions"], "true"
    )
    abilities |= {"modelIdentifier": name, "providesDirectionalDerivative": str(portable.program.is_smooth).lower()}
    kinds = {
        "ModelExchange": "completedIntegratorStepNotNeeded",
        "CoSimulation": "canHandleVariableCommunicationStepSize",
    }
    for kind, ability in kinds.items():
        listed = SubElement(SubElement(root, kind, abilities | {ability: "true"}), "SourceFiles")
        listed.extend(Element("File", name=each) for each in files)
    if worded := {j: own.words for j, own in enumerate(portable.inputs) if own.words}:
        types = SubElement(root, "TypeDefinitions")
        for j, words in worded.items():
            own = SubElement(SubElement(types, "SimpleType", name=f"words of input {j + 1}"), "Enumeration")
            own.extend(
                Element("Item", name=word, value=str(n)) for n, word in enumerate(distinct([*map(printable, words)]))
            )
    categories = SubElement(root, "LogCategories")
    for category in ("logStatusDiscard", "logStatusError"):
        SubElement(categories, "Category", name=category)
    _variables(root, portable)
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


def _library(texts: dict[str, str]) -> bytes | None:
    """Compile the sources for this machine. If that cannot be done, a warning says why."""
    chosen = shlex.split(os.environ.get("CC", ""), posix=os.name != "nt")
    compiler = chosen or [program for program in ("cc", "gcc", "clang") if shutil.which(program)][:1]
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
            reason = f"{compiler[0]} failed ({done.stderr.strip()[-300:]})"
    warn([f"The FMU has sources and no binary, since {reason}. Set CC, or let the importing tool compile it."])
    return None


def files(portable: Portable, path: Path) -> dict[Path, bytes]:
    name = identifier(path.stem)
    stem = f"{name}_series"
    source, header = sources(portable, stem)
    guid = f"{{{uuid.uuid5(uuid.NAMESPACE_OID, source)}}}"
    fields = {
        "STEM": stem,
        "@PREFIX@": f"{name}_",
        "@GUID@": guid,
        "@START@": ", ".join(c_number(variable.usual) for variable in portable.inputs),
        "@SMOOTH@": str(int(portable.program.is_smooth)),
    }
    wrapper = template("fmi.c")
    for placeholder, text in fields.items():
        wrapper = wrapper.replace(placeholder, text)
    texts = {f"{stem}.c": source, f"{stem}.h": header, f"{name}_fmi.c": wrapper}

    parts = {"modelDescription.xml": _model_description(portable, name, guid, [f"{stem}.c", f"{name}_fmi.c"])}
    parts |= {f"sources/{file}": text.encode() for file, text in texts.items()}
    library = _library(texts)
    if library is not None:
        parts |= dict.fromkeys(_binary_paths(name), library)

    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        for file, content in parts.items():
            entry = zipfile.ZipInfo(file)  # without a date, so that equal fits give equal files
            entry.external_attr = 0o644 << 16
            archive.writestr(entry, content, zipfile.ZIP_DEFLATED)
    return {path: packed.getvalue()}
