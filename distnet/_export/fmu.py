"""A Functional Mock-up Unit, version 2.0, around the C file."""

import io
import math
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
import uuid
import zipfile
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from .._errors import warn
from .._version import __version__
from .c import sources
from .description import Portable, distinct, printable
from .text import identifier, template

_PLATFORMS = {"win32": ("win64", "dll"), "darwin": ("darwin64", "dylib")}


def _variables(root: Element, portable: Portable) -> None:
    names = distinct([printable(name) for name in (*(own.name for own in portable.inputs), *portable.cells)])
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
    SubElement(SubElement(root, "LogCategories"), "Category", name="logStatusError")
    _variables(root, portable)
    indent(root)
    return bytes(tostring(root, "UTF-8", xml_declaration=True))


def _binary(texts: dict[str, str], name: str) -> dict[str, bytes]:
    """For this platform. Without one, a warning says why."""
    chosen = shlex.split(os.environ.get("CC", ""), posix=os.name != "nt")
    compiler = chosen or [each for each in ("cc", "gcc", "clang") if shutil.which(each)][:1]
    platform, suffix = _PLATFORMS.get(sys.platform, ("linux64", "so"))
    reason = "no C compiler was found"
    with tempfile.TemporaryDirectory() as folder:
        for file, text in texts.items():
            Path(folder, file).write_text(text, encoding="utf-8")
        options = ["-std=c99", "-O2", "-shared", "-fPIC", "-fvisibility=hidden", "-o", "unit.bin"]
        command = [*compiler, *options, *(file for file in texts if file.endswith(".c")), "-lm"]
        if compiler and shutil.which(compiler[0]):
            done = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace", check=False)
            if not done.returncode:
                return {f"binaries/{platform}/{name}.{suffix}": Path(folder, "unit.bin").read_bytes()}
            reason = f"{compiler[0]} failed ({done.stderr.strip()[-300:]})"
    warn([f"The FMU has sources and no binary, since {reason}. Set CC, or let the importing tool compile it."])
    return {}


def files(portable: Portable, path: Path) -> dict[Path, bytes]:
    name = identifier(path.stem)
    source, header = sources(portable, stem := f"{name}_series")
    guid = f"{{{uuid.uuid5(uuid.NAMESPACE_OID, source)}}}"
    start = ", ".join(repr(float(own.usual)) for own in portable.inputs)
    wrapper = template("fmi.c").replace("STEM", stem).replace("@GUID@", guid).replace("@START@", start)
    wrapper = wrapper.replace("@SMOOTH@", str(int(portable.program.is_smooth)))
    texts = {f"{stem}.c": source, f"{stem}.h": header, f"{name}_fmi.c": wrapper}
    parts = {"modelDescription.xml": _model_description(portable, name, guid, [f"{stem}.c", f"{name}_fmi.c"])}
    parts |= {f"sources/{file}": text.encode() for file, text in texts.items()} | _binary(texts, name)
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
        for file, content in parts.items():
            (entry := zipfile.ZipInfo(file)).external_attr = 0o644 << 16  # and no date, so equal fits give equal files
            archive.writestr(entry, content, zipfile.ZIP_DEFLATED)
    return {path: packed.getvalue()}
