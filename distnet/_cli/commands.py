"""What each command does. Imports are local, so that each loads only what it uses."""

import contextlib
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TextIO

from .._errors import DistnetError, warn
from .._whole_files import whole_text


def _write(writer: Callable[[TextIO], None], output: str | None) -> None:
    if output is None:
        with contextlib.suppress(AttributeError):
            sys.stdout.reconfigure(encoding="utf-8")  # type: ignore[union-attr]
        writer(sys.stdout)
    else:
        with whole_text(output) as file:
            writer(file)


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


def fit(table: str, outputs: str, inputs: str | None, store: str, seed: int, failure_value: float | None) -> None:
    import csv

    from .._api.fitting import finish
    from .._api.given_runs import runs_in_file
    from .._api.running import failure_marker, output_names
    from .._store.location import Location
    from .job_inputs import read_inputs

    names = [name.strip() for name in next(csv.reader([outputs], skipinitialspace=True), []) or [""]]
    runs = runs_in_file(
        table, inputs and read_inputs(Path(inputs)), output_names(names) or [], failure_marker(failure_value)
    )
    location = Location(store)
    _summarize(finish(runs, seed, location, None, None), location)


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


def points(job: str, store: str | None, output: str | None) -> None:
    from .._api.exchange import needed_points

    read, location = _open_job(job, store)
    if output and Path(output).is_file():
        _refuse_to_overwrite_results(Path(output), read.study.inputs.names)
    needed = needed_points(read.study, location)
    _write(needed.to_csv, output)
    print(f"{needed}.", file=sys.stderr)


def _refuse_to_overwrite_results(path: Path, names: list[str]) -> None:
    """People add their results to the points file, and then list the remaining points."""
    import io

    from .._files.point_ids import id_column_name
    from .._files.writing import write_header

    header = io.StringIO()
    write_header(header, [id_column_name(names), *names])
    with path.open("rb") as file:
        start = file.read(len(header.getvalue().encode()))
    if start and start != header.getvalue().encode():
        raise DistnetError(f"{path} holds more than a list of points, and is left as it is. Choose another file.")


def ingest(job: str, store: str | None, results: str, **reading: Any) -> None:
    from .._api.exchange import checked_reading, ingest_results

    read, location = _open_job(job, store)
    counts = ingest_results(read.study, location, results, read.outputs, checked_reading(**reading))
    print(f"{counts.new:,} new results, {counts.repeated:,} stored already, {counts.failed:,} failed.")
    if counts.replaced:
        print(f"{counts.replaced:,} stored results are replaced or withdrawn. The store keeps the old values.")
    if counts.blank:
        print(f"{counts.blank:,} rows have no value and are skipped. To mark a failed point, write nan.")
    print(f"{counts.remaining:,} points remain." if counts.remaining else "All are in: `distnet run` finishes the job.")


def runs(store: str, output: str | None) -> None:
    from .._api import runs as reading

    _write(reading.runs(store).to_csv, output)


def predict(store: str, points: str, output: str | None) -> None:
    from .._api.surrogate import load
    from .predict import Predictions

    _write(Predictions(load(store), points).to_csv, output)


def show(store: str, format: str, only: str | None, output: str | None, **questions: Any) -> None:
    from .._api.surrogate import load
    from .answers import Answers

    surrogate = load(store)
    _write(getattr(Answers(surrogate if only is None else surrogate[only], **questions), f"to_{format}"), output)


def calibrate(
    store: str, data: str, noise: Any, over: Any, output: str | None, report: str | None, **options: Any
) -> None:
    from functools import partial

    from .._api.surrogate import load
    from .calibrate import names_in, noise_in, write_samples

    output = output or str(Path(data).with_suffix(".posterior.csv"))
    if any(Path(each).resolve() == Path(data).resolve() for each in (output, report) if each):
        raise DistnetError(f"{data} holds the measurements, and is left as it is. Choose another file to write.")
    posterior = (surrogate := load(store)).calibrate(data, noise_in(noise), over=names_in(over), **options)
    _write(partial(write_samples, posterior), output)
    print(repr(posterior).partition("\nnote: ")[0], f"The samples are in {output}", sep="\n")
    _report_with(surrogate, posterior, report)


def minimize(store: str, over: Any, subject_to: Any, report: str | None, **options: Any) -> None:
    """Without any option, it prints the answer of a goal."""
    from .._answers.optimum.result import Optimum
    from .._api.surrogate import load
    from .calibrate import names_in
    from .minimize import ranges_in

    surrogate, is_asked = load(store), over or subject_to or any(options.values())
    if not is_asked and isinstance(optimum := surrogate.answer, Optimum):
        warn(optimum.notes)
    else:
        optimum = surrogate.minimize(over=names_in(over), subject_to=ranges_in(subject_to), **options)
    print(repr(optimum).partition("\nnote: ")[0])
    _report_with(surrogate, optimum, report)


def _report_with(surrogate: Any, answer: Any, path: str | None) -> None:
    if path:
        from .._views import report as reporting

        print(reporting.report(surrogate, path, answer=answer))


def export(store: str, output: str, tolerance: float | None) -> None:
    from .._api.surrogate import load

    print(load(store).export(output, tolerance=tolerance))


def report(store: str, output: str | None) -> None:
    from .._api.surrogate import load
    from .._views import report as reporting

    surrogate = load(store)
    place = Path(store.rstrip("/").rpartition("/")[2]) if "://" in store else Path(store).resolve()
    print(reporting.report(surrogate, output or place.with_name(place.name.removesuffix(".zarr") + ".report.html")))
