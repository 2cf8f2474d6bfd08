"""distnet against its peers: error, fit time and prediction time. Run it with OMP_NUM_THREADS=1.

Every tool gets the model on the unit cube. Results go to docs/figures/peers.csv, and a run that was
stopped goes on from there; delete the file to start again.
"""

import csv
import functools
import os
import time
import warnings

import dask
import numpy as np
from matplotlib.figure import Figure

import distnet
from scripts.benchmarks.common import FIGURES, MODELS, Case, header, row, short
from scripts.benchmarks.peers import PEERS

NAMES = [*MODELS, "OTLCircuit", "Piston", "RobotArm", "Friedman10D"]
BUDGETS = (1024, 4096, 16384, 65536)
RESULTS = FIGURES / "peers.csv"
COLUMNS = ("model", "tool", "budget", "evaluations", "error", "fit_seconds", "predict_microseconds")


def adaptive(model, dim, budget, rough):
    return distnet.approximate(model, dim, distnet.Adaptive(budget), seed=1, progress=False, thread_safe=True)


def median(model, dim, budget, rough):
    methods = [distnet.Median(m, distnet.UniversalSet(int(dim > 6)), validation=0) for m in range(4, 13)]
    method = [each for each in methods if distnet.plan(dim, each).evaluations <= budget][-1]
    return distnet.approximate(model, dim, method, seed=1, progress=False, thread_safe=True)


TOOLS = {"Adaptive": [adaptive], "Median": [median], **PEERS}


def affordable(tool, case, budget):
    """Left out: runs of many minutes, and Tasmanian at 1,000 inputs, where its refinement outgrows 24 GB."""
    if case.dim > 100:
        return tool in ("Adaptive", "Median") or (tool == "boosting" and budget == 1024)
    return tool != "OpenTURNS" or budget <= 4096


def measure(tool, case, budget):
    results = [measure_setting(setting, case, budget) for setting in TOOLS[tool]]
    evaluations, *figures = min(results, key=lambda result: np.nan_to_num(result[1], nan=np.inf))
    return [case.name, tool, budget, evaluations, *(f"{figure:.3g}" for figure in figures)]


def measure_setting(fit, case, budget):
    spent = [0, 0.0]

    def model(unit):
        start = time.process_time()
        values = case.model(case.to_physical(np.clip(unit, 0, 1)))
        spent[:] = spent[0] + len(unit), spent[1] + time.process_time() - start
        return values

    start = time.process_time()
    predict = fit(model, case.dim, budget, case.name in ("jump", "ridge"))
    fitted = time.process_time()
    error = case.error_of(predict(case.unit))
    predicting = (time.process_time() - fitted) / len(case.unit) * 1e6
    return spent[0], error, fitted - start - spent[1], predicting


def read_results():
    with RESULTS.open(newline="") as file:
        return {(each["model"], each["tool"], int(each["budget"])): each for each in csv.DictReader(file)}


@functools.cache
def warm_up(tool):
    measure(tool, Case("f2, s=4", 64), 512)


def run_missing():
    if not RESULTS.exists():
        RESULTS.write_text(",".join(COLUMNS) + "\n")
    done = read_results()
    for name in NAMES:
        case = Case(name, 1 << 14)
        for tool in TOOLS:
            for budget in BUDGETS:
                if (name, tool, budget) not in done and affordable(tool, case, budget):
                    warm_up(tool)
                    result = measure(tool, case, budget)
                    with RESULTS.open("a", newline="") as file:
                        csv.writer(file, lineterminator="\n").writerow(result)


def plot(results, column, label, path):
    figure = Figure(figsize=(12, 11), layout="constrained")
    for ax, name in zip(figure.subplots(4, 4, sharex=True).ravel(), NAMES, strict=True):
        for number, tool in enumerate(TOOLS):
            own = [results[key] for key in ((name, tool, budget) for budget in BUDGETS) if key in results]
            x, y = ([float(each[key]) for each in own] for key in ("evaluations", column))
            ax.loglog(
                x,
                y,
                "os^vD+"[number] + "-",
                color=f"C{number}",
                label=tool,
                markersize=4,
                linewidth=2.2 if number == 0 else 1,
            )
        ax.set_title(name)
    figure.legend(*ax.get_legend_handles_labels(), loc="outside upper center", ncols=len(TOOLS), frameon=False)
    figure.supxlabel("evaluations")
    figure.supylabel(label)
    figure.savefig(path, dpi=85)


def summarize(results):
    for budget in (4096, 65536):
        header(f"error at {budget:,}", *TOOLS)
        for name in NAMES:
            errors = [float(results.get((name, tool, budget), {"error": "inf"})["error"]) for tool in TOOLS]
            row(name, *("" if e == np.inf else f"**{short(e)}**" if e == min(errors) else short(e) for e in errors))
    header("median over the models", *TOOLS)
    for column, label in (
        ("fit_seconds", "fit, seconds"),
        ("predict_microseconds", "prediction, microseconds a point"),
    ):
        for budget in (4096, 65536):
            own = [
                [float(each[column]) for key, each in results.items() if key[1:] == (tool, budget)] for tool in TOOLS
            ]
            row(f"{label}, at {budget:,}", *(f"{np.median(each):.3g}" if each else "" for each in own))


def main():
    os.environ["DISTNET_THREADS"] = "1"
    warnings.simplefilter("ignore")
    with dask.config.set(num_workers=1):
        run_missing()
    results = read_results()
    plot(results, "error", "normalized L2 error", FIGURES / "peers-error.png")
    plot(results, "fit_seconds", "CPU seconds to fit, without the model", FIGURES / "peers-time.png")
    summarize(results)


if __name__ == "__main__":
    main()
