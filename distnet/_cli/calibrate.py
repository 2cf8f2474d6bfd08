"""The options of a calibration, and its samples as a table."""

import csv
from typing import Any, TextIO

from .._answers.calibration.posterior import Posterior, sampled_of
from .._errors import DistnetError
from .._files.writing import as_cell, free_name, write_header


def names_in(given: list[str] | None) -> list[str] | None:
    return given and [name.strip() for row in csv.reader(given, skipinitialspace=True) for name in row]


def noise_in(given: list[str] | None) -> Any:
    try:
        found = {name.strip(): float(value) for name, _, value in (each.rpartition("=") for each in given or ())}
    except ValueError:
        found = {}
    if len(found) < len(given or ()) or ("" in found and len(found) > 1):
        raise DistnetError(
            f"--noise takes one number, or OUTPUT=NUMBER once for each output; got {' '.join(given or ())!r}."
        )
    return found.get("", found or None)


def write_samples(posterior: Posterior, file: TextIO) -> None:
    sampled, names = sampled_of(posterior), posterior.names
    write_header(file, [*names, *(free_name(f"noise_{each}", names, "estimated_") for each in sampled.estimated)])
    for own, noises in zip(posterior.samples.tolist(), sampled.samples[:, len(names) :].tolist(), strict=True):
        file.write(",".join(as_cell(each) if isinstance(each, str) else repr(each) for each in own + noises) + "\n")
