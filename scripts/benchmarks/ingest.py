"""Time to ingest shuffled results with their coordinates, as plain CSV and as a European spreadsheet saves it."""

import tempfile
import time
from pathlib import Path

import distnet
from pipelines.models import BOREHOLE_INPUTS, borehole
from scripts.benchmarks.common import header, row

STYLES = {"plain": {}, "semicolons, decimal commas, 10 digits": {"sep": ";", "decimal": ",", "float_format": "%.10g"}}


def main():
    header("file", "rows", "seconds", "microseconds a row")
    for name, style in STYLES.items():
        for budget in (2**17, 2**20 + 2**17):
            with tempfile.TemporaryDirectory() as folder:
                method, store, path = distnet.Adaptive(budget), Path(folder, "run.zarr"), Path(folder, "results.csv")
                points = distnet.points(BOREHOLE_INPUTS, method, store=store, seed=1)
                points.to_dataframe().assign(flow=borehole(points.x)).sample(frac=1).to_csv(path, index=False, **style)
                start = time.perf_counter()
                rows = distnet.ingest(BOREHOLE_INPUTS, method, path, store=store).new
                seconds = time.perf_counter() - start
                row(name, f"{rows:,}", f"{seconds:.1f}", f"{seconds / rows * 1e6:.1f}")


if __name__ == "__main__":
    main()
