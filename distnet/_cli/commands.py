"""What each command does. Imports are local, so that each loads only what it uses."""

import contextlib
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TextIO

from .._errors import DistnetError, warn


def _write(
    writer: Callable[[TextIO], None], output: str | None, overwrite: bool = False, sources: Sequence[str] = ()
) -> None:
    """Write to the file ``output``, or else to standard output. ``sources`` are the tables that the command reads."""
    from .._files.output_files import OutputFile

    if output is not None:
        OutputFile(output, overwrite, sources).write_text(writer)
        return
    with contextlib.suppress(AttributeError):
        sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")  # type: ignore[union-attr]
    writer(sys.stdout)


def _open_job(job: str, store: str | None) -> tuple[Any, Any]:
    from .._store.location import Location
    from .job_file import read_job

    read = read_job(job, store)
    return read, Location(read.store, read.storage_options)


def run(job: str, store: str | None) -> None:
    from .._api.running import make_driver, run_study
    from .._models.source import NamedModel

    read, location = _open_job(job, store)
    study = read.study
    # Refuse what can be refused before waiting in a queue.
    study.stored(location)
    study.enforce_limits(location, read.cluster.task_memory())
    model = NamedModel(read.model, read.folder) if isinstance(read.model, str) else read.model and read.model()
    with read.cluster.start(read.folder, read.calling.cores or 1) as client:
        settings = read.store, client, read.storage_options, None, read.vectorized, read.check_model, read.outputs
        driver = make_driver(model, study, *settings, read.calling)
        surrogate = run_study(driver, study)
    _summarize(surrogate, location)


def _summarize(surrogate: Any, location: Any) -> None:
    from .._answers.estimate import Estimate
    from .._store.root import require_root
    from .._views.influence import influence

    # The notes have been shown as warnings.
    print(repr(surrogate).partition("\n  note: ")[0])
    if (answer := surrogate.answer) and not isinstance(answer, Estimate):  # which the summary has whole
        print(repr(answer).partition("\nnote: ")[0])
    print(influence(surrogate))
    stored = require_root(location)["fit"]["evaluations"]
    print(
        f"Stored in {location}" if stored == surrogate.evaluations else f"{location} keeps its fit to {stored:,} runs"
    )


def fit(
    table: str,
    outputs: str,
    inputs: str | None,
    store: str,
    seed: int,
    failure_value: float | None,
    noisy: bool | None,
    encoding: str | None,
) -> None:
    """Fit a surrogate to a table of runs, save it and print its summary."""
    import csv

    from .._api.fitting import finish
    from .._api.given_runs import runs_in_file
    from .._api.running import failure_marker, output_names
    from .._store.location import Location
    from .job_inputs import read_inputs

    names = [name.strip() for name in next(csv.reader([outputs], skipinitialspace=True), []) or [""]]
    runs = runs_in_file(
        table,
        inputs and read_inputs(Path(inputs), encoding),
        output_names(names) or [],
        failure_marker(failure_value),
        encoding,
    )
    location = Location(store)
    _summarize(finish(runs, seed, location, None, None, noisy), location)


def plan(job: str, store: str | None) -> None:
    from dataclasses import replace

    from .._problem.outputs import Outputs

    read, location = _open_job(job, store)
    found = read.study.plan(read.cluster.task_memory(), location.free_bytes(), Outputs(read.outputs or ["y"]))
    print(replace(found, refusal=None))
    if found.refusal:
        raise DistnetError(found.refusal)


def status(store: str) -> None:
    from .._api import running

    print(running.status(store))


def points(job: str, store: str | None, output: str | None, overwrite: bool) -> None:
    from .._api.exchange import needed_points, points_file

    read, location = _open_job(job, store)
    if output is None:
        needed = needed_points(read.study, location)
        _write(needed.to_csv, None)
    else:
        points_file(output, read.study, overwrite).check()  # before the store hands out a batch
        needed = needed_points(read.study, location)
        needed.to_csv(output, overwrite=overwrite)
    print(f"{needed}.", file=sys.stderr)


def ingest(job: str, store: str | None, results: str, encoding: str | None, **reading: Any) -> None:
    from .._api.exchange import checked_reading, ingest_results

    read, location = _open_job(job, store)
    counts = ingest_results(
        read.study, location, results, read.outputs, checked_reading(**reading, encoding=encoding or read.encoding)
    )
    print(f"{counts.new:,} new results, {counts.repeated:,} stored already, {counts.failed:,} failed.")
    if counts.replaced:
        print(f"{counts.replaced:,} stored results are replaced or withdrawn. The store keeps the old values.")
    if counts.blank:
        print(f"{counts.blank:,} rows have no value and are skipped. To mark a failed point, write nan.")
    print(f"{counts.remaining:,} points remain." if counts.remaining else "All are in: `distnet run` finishes the job.")


def runs(store: str, output: str | None, overwrite: bool) -> None:
    from .._api import runs as reading

    _write(reading.runs(store).to_csv, output, overwrite)


def predict(store: str, points: str, output: str | None, overwrite: bool, encoding: str | None) -> None:
    from .._api.surrogate import load
    from .predict import Predictions

    _write(Predictions(load(store), points, encoding).to_csv, output, overwrite, [points])


def show(store: str, format: str, only: str | None, output: str | None, overwrite: bool, **questions: Any) -> None:
    from .._api.surrogate import load
    from .answers import Answers

    surrogate = load(store)
    answers = Answers(surrogate if only is None else surrogate[only], **questions)
    _write(getattr(answers, f"to_{format}"), output, overwrite)


def calibrate(
    store: str,
    data: str,
    noise: list[str] | None,
    over: list[str] | None,
    output: str | None,
    report: str | None,
    overwrite: bool,
    **options: Any,
) -> None:
    from functools import partial

    from .._api.surrogate import load
    from .._files.output_files import OutputFile
    from .._files.own_output import is_samples_table
    from .calibrate import names_in, noise_in, write_samples

    output = output or str(Path(data).with_suffix(".posterior.csv"))
    if report and Path(report).resolve() == Path(output).resolve():
        raise DistnetError(f"The samples and the report would both go to {report}. Choose a file for each.")
    _check_report(report, overwrite, [data])
    OutputFile(output, overwrite, [data]).check_sources()

    surrogate = load(store)
    posterior = surrogate.calibrate(data, noise_in(noise), over=names_in(over), **options)
    are_samples = partial(is_samples_table, names=posterior.names, count=len(posterior.samples))
    OutputFile(output, overwrite, is_earlier_output=are_samples).write_text(partial(write_samples, posterior))
    print(repr(posterior).partition("\nnote: ")[0], f"The samples are in {output}", sep="\n")
    _report_with(surrogate, posterior, report, overwrite)


def minimize(
    store: str,
    over: list[str] | None,
    subject_to: list[str] | None,
    report: str | None,
    overwrite: bool,
    **options: Any,
) -> None:
    """Print the best design. Without any option, that is the answer of the store's goal."""
    from .._answers.optimum.result import Optimum
    from .._api.surrogate import load
    from .calibrate import names_in
    from .minimize import ranges_in

    _check_report(report, overwrite)
    surrogate = load(store)
    is_asked = over or subject_to or any(options.values())
    optimum = None if is_asked else surrogate.answer
    if isinstance(optimum, Optimum):
        warn(optimum.notes)
    else:
        optimum = surrogate.minimize(over=names_in(over), subject_to=ranges_in(subject_to), **options)
    print(repr(optimum).partition("\nnote: ")[0])
    _report_with(surrogate, optimum, report, overwrite)


def _check_report(path: str | None, overwrite: bool, sources: Sequence[str] = ()) -> None:
    """Refuse the report's file before the search starts, and before any other file is written."""
    from .._files.output_files import OutputFile

    if path:
        OutputFile(path, overwrite, sources).check()


def _report_with(surrogate: Any, answer: Any, path: str | None, overwrite: bool) -> None:
    if path:
        from .._views import report as reporting

        print(reporting.report(surrogate, path, answer=answer, overwrite=overwrite))


def export(store: str, output: str, tolerance: float | None, overwrite: bool) -> None:
    from .._api.surrogate import load

    print(load(store).export(output, tolerance=tolerance, overwrite=overwrite))


def report(store: str, output: str | None, overwrite: bool) -> None:
    from .._api.surrogate import load
    from .._views import report as reporting

    surrogate = load(store)
    place = Path(store.rstrip("/").rpartition("/")[2]) if "://" in store else Path(store).resolve()
    beside_store = place.with_name(place.name.removesuffix(".zarr") + ".report.html")
    print(reporting.report(surrogate, output or beside_store, overwrite=overwrite))
