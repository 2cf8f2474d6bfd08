"""The options of a calibration, and its samples as a table."""

import csv
from typing import TextIO

from .._answers.calibration.posterior import Posterior, sampled_of
from .._errors import DistnetError
from .._files.writing import as_cell, free_name, write_header


def names_in(given: list[str] | None) -> list[str] | None:
    return given and [name.strip() for row in csv.reader(given, skipinitialspace=True) for name in row]


def noise_in(given: list[str] | None) -> str | dict[str, str] | None:
    """Turn the ``--noise`` options into the argument of `Surrogate.calibrate`, which reads their values."""
    if not given:
        return None
    options = [option.rpartition("=") for option in given]
    by_output = {name.strip(): value for name, _, value in options}
    if len(by_output) < len(given) or ("" in by_output and len(by_output) > 1):
        raise DistnetError(
            f"--noise takes one number or percentage, or OUTPUT=VALUE once for each output; got {' '.join(given)!r}."
        )
    return by_output.get("", by_output)


def write_samples(posterior: Posterior, file: TextIO) -> None:
    sampled, names = sampled_of(posterior), posterior.names
    write_header(file, [*names, *(free_name(f"noise_{each}", names, "estimated_") for each in sampled.estimated)])
    for own, noises in zip(posterior.samples.tolist(), sampled.samples[:, len(names) :].tolist(), strict=True):
        file.write(",".join(as_cell(each) if isinstance(each, str) else repr(each) for each in own + noises) + "\n")
