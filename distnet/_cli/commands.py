"""One function for each subcommand, with the arguments that `main` has parsed.

Imports are local, so that each command loads only what it uses.
"""

from __future__ import annotations

import contextlib
import sys
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, TextIO

from .._errors import DistnetError, warn
from .options import parse_constraints, parse_names, parse_noise

if TYPE_CHECKING:
    from .._answers.calibration.posterior import Posterior
    from .._answers.optimum.result import Optimum
    from .._api.surrogate import Surrogate
    from .._store.location import Location
    from .job_file import JobFile


def run(job: str, store: str | None) -> None:
    """Run or resume a job on its cluster, and print a summary of the surrogate."""
    from .._api.running import make_driver, run_study
    from .._models.source import NamedModel

    job_file, location = _open_job(job, store)
    study = job_file.study
    # Refuse what can be refused before waiting in a queue.
    study.stored(location)
    study.enforce_limits(location, job_file.cluster.task_memory())

    model: Callable[..., Any] | None = None
    if isinstance(job_file.model, str):
        model = NamedModel(job_file.model, job_file.folder)
    elif job_file.model is not None:
        model = job_file.model()
    with job_file.cluster.start(job_file.folder, job_file.calling.cores or 1) as client:
        driver = make_driver(
            model,
            study,
            store=job_file.store,
            client=client,
            storage_options=job_file.storage_options,
            progress=None,
            vectorized=job_file.vectorized,
            check_model=job_file.check_model,
            outputs=job_file.outputs,
            calling=job_file.calling,
        )
        surrogate = run_study(driver, study)
    _summarize(surrogate, location)


def fit(
    table: str,
    outputs: str,
    inputs: str | None,
    store: str,
    seed: int,
    failure_value: float | None,
    noisy: bool | None,
    encoding: str | None,
    term_factor: float,
) -> None:
    """Fit a surrogate to a table of runs, save it and print its summary."""
    from .._api.fitting import finish
    from .._api.given_runs import runs_in_file
    from .._api.running import failure_marker, output_names
    from .._store.location import Location
    from .job_inputs import read_inputs

    stated_inputs = read_inputs(Path(inputs), encoding) if inputs else inputs
    names = output_names(parse_names([outputs]) or [""]) or []  # An empty option is refused as a blank name.
    given_runs = runs_in_file(table, stated_inputs, names, failure_marker(failure_value), encoding)
    location = Location(store)
    surrogate = finish(given_runs, seed, location, client=None, show=None, noisy=noisy, term_factor=term_factor)
    _summarize(surrogate, location)


def plan(job: str, store: str | None) -> None:
    """Print what a job would cost, and then fail if the job would be refused."""
    from .._problem.outputs import Outputs

    job_file, location = _open_job(job, store)
    costs = job_file.study.plan(
        job_file.cluster.task_memory(), location.free_bytes(), Outputs(job_file.outputs or ["y"])
    )
    print(replace(costs, refusal=None))
    if costs.refusal:
        raise DistnetError(costs.refusal)


def status(store: str) -> None:
    """Print how far the run in a store is."""
    from .._api import running

    print(running.status(store))


def points(job: str, store: str | None, output: str | None, overwrite: bool) -> None:
    """Write the points that still need a result."""
    from .._api.exchange import needed_points, points_file

    job_file, location = _open_job(job, store)
    if output is None:
        needed = needed_points(job_file.study, location)
        _write(needed.to_csv, output=None)
    else:
        points_file(output, job_file.study, overwrite).check()  # before the store hands out a batch
        needed = needed_points(job_file.study, location)
        needed.to_csv(output, overwrite=overwrite)
    print(f"{needed}.", file=sys.stderr)


def ingest(
    job: str,
    store: str | None,
    results: str,
    failure_value: float | None,
    average: bool,
    replace: bool,
    encoding: str | None,
) -> None:
    """Store an outside simulator's results, and print the counts."""
    from .._api.exchange import ingest_options, ingest_results

    job_file, location = _open_job(job, store)
    options = ingest_options(failure_value, average, replace, encoding or job_file.encoding)
    counts = ingest_results(job_file.study, location, results, job_file.outputs, options)
    print(f"{counts.new:,} new results, {counts.repeated:,} stored already, {counts.failed:,} failed.")
    if counts.replaced:
        print(f"{counts.replaced:,} stored results are replaced or withdrawn. The store keeps the old values.")
    if counts.blank:
        print(f"{counts.blank:,} rows have no value and are skipped. To mark a failed point, write nan.")
    print(f"{counts.remaining:,} points remain." if counts.remaining else "All are in: `distnet run` finishes the job.")


def runs(store: str, output: str | None, overwrite: bool) -> None:
    """Write every run in a store."""
    from .._api.runs import runs as stored_runs

    _write(stored_runs(store).to_csv, output, overwrite)


def predict(store: str, points: str, output: str | None, overwrite: bool, encoding: str | None) -> None:
    """Write a table of points again, with the predictions beside them."""
    from .._api.surrogate import load
    from .predict import Predictions

    predictions = Predictions(load(store), points, encoding)
    _write(predictions.to_csv, output, overwrite, [points])


def show(store: str, format: str, only: str | None, output: str | None, overwrite: bool, **questions: Any) -> None:
    """Write a surrogate's answers. `questions` are the other arguments of `Answers`."""
    from .._api.surrogate import load
    from .answers import Answers

    surrogate = load(store)
    answers = Answers(surrogate if only is None else surrogate[only], **questions)
    writers = {"text": answers.to_text, "csv": answers.to_csv, "json": answers.to_json}
    _write(writers[format], output, overwrite)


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
    """Print the posterior, and write its samples. `options` go to `Surrogate.calibrate` as they are."""
    from .._api.surrogate import load
    from .._files.output_files import OutputFile
    from .._files.own_output import is_samples_table

    output = output or str(Path(data).with_suffix(".posterior.csv"))
    if report and Path(report).resolve() == Path(output).resolve():
        raise DistnetError(f"The samples and the report would both go to {report}. Choose a file for each.")
    _check_report(report, overwrite, [data])
    OutputFile(output, overwrite, [data]).check_sources()

    surrogate = load(store)
    posterior = surrogate.calibrate(data, parse_noise(noise), over=parse_names(over), **options)
    are_samples = partial(is_samples_table, names=posterior.names, count=len(posterior.samples))
    OutputFile(output, overwrite, is_earlier_output=are_samples).write_text(partial(_write_samples, posterior))
    print(_without_notes(posterior))
    print(f"The samples are in {output}")
    _write_report(surrogate, posterior, report, overwrite)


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

    _check_report(report, overwrite)
    surrogate = load(store)
    is_new_question = over or subject_to or any(options.values())
    optimum = None if is_new_question else surrogate.answer
    if isinstance(optimum, Optimum):
        warn(optimum.notes)
    else:
        optimum = surrogate.minimize(over=parse_names(over), subject_to=parse_constraints(subject_to), **options)
    print(_without_notes(optimum))
    _write_report(surrogate, optimum, report, overwrite)


def export(store: str, output: str, tolerance: float | None, overwrite: bool) -> None:
    """Write a surrogate in the format that the ending of `output` names."""
    from .._api.surrogate import load

    print(load(store).export(output, tolerance=tolerance, overwrite=overwrite))


def report(store: str, output: str | None, overwrite: bool) -> None:
    """Write an HTML report: by default beside a local store, or in the current folder for a URL."""
    from .._api.surrogate import load
    from .._views import report as reporting

    surrogate = load(store)
    store_path = Path(store.rstrip("/").rpartition("/")[2]) if "://" in store else Path(store).resolve()
    beside_store = store_path.with_name(store_path.name.removesuffix(".zarr") + ".report.html")
    print(reporting.report(surrogate, output or beside_store, overwrite=overwrite))


def _open_job(job: str, store: str | None) -> tuple[JobFile, Location]:
    """Read a job file, and locate its store."""
    from .._store.location import Location
    from .job_file import read_job

    job_file = read_job(job, store)
    return job_file, Location(job_file.store, job_file.storage_options)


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


def _without_notes(answer: object) -> str:
    """Return an answer as it prints, but without its notes, which have been shown as warnings."""
    return repr(answer).partition("\nnote: ")[0]


def _summarize(surrogate: Surrogate, location: Location) -> None:
    """Print a new surrogate, the answer to its goal, the inputs that matter, and where it is stored."""
    from .._answers.estimate import Estimate
    from .._store.root import require_root
    from .._views.influence import influence

    print(repr(surrogate).partition("\n  note: ")[0])  # The notes have been shown as warnings.
    answer = surrogate.answer
    if answer and not isinstance(answer, Estimate):  # The summary has an estimate in full.
        print(_without_notes(answer))
    print(influence(surrogate))
    runs_in_stored_fit = require_root(location)["fit"]["evaluations"]
    if runs_in_stored_fit == surrogate.evaluations:
        print(f"Stored in {location}")
    else:
        print(f"{location} keeps its fit to {runs_in_stored_fit:,} runs")


def _write_samples(posterior: Posterior, file: TextIO) -> None:
    """Write a row for each sample of a posterior, with its inputs and then any noises that were estimated."""
    from .._answers.calibration.posterior import sampled_of
    from .._files.writing import as_cell, free_name, write_header

    sampled = sampled_of(posterior)
    names = posterior.names
    noise_names = [free_name(f"noise_{output}", names, "estimated_") for output in sampled.estimated]
    write_header(file, [*names, *noise_names])
    for inputs, noises in zip(posterior.samples.tolist(), sampled.samples[:, len(names) :].tolist(), strict=True):
        cells = (as_cell(value) if isinstance(value, str) else repr(value) for value in inputs + noises)
        file.write(",".join(cells) + "\n")


def _check_report(path: str | None, overwrite: bool, sources: Sequence[str] = ()) -> None:
    """Refuse the report's file before the search starts, and before any other file is written."""
    from .._files.output_files import OutputFile

    if path:
        OutputFile(path, overwrite, sources).check()


def _write_report(surrogate: Surrogate, answer: Posterior | Optimum, path: str | None, overwrite: bool) -> None:
    """Write a report that includes an answer, if the user has given a `path` for one."""
    if path:
        from .._views import report as reporting

        print(reporting.report(surrogate, path, answer=answer, overwrite=overwrite))
