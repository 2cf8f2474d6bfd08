"""One output's values, scaled and divided into levels for the sparse search.

A *level* is a prefix of each part (net or table) of the dataset, twice as long as the one before. One table of 2,000
runs has levels of 500, 1,000 and 2,000.
"""

import numpy as np

from ..._data.dataset import Dataset
from ..._data.scaling import Scaling
from ..._data.tasks import Workspace
from ..._errors import ModelError

_SMALLEST_LEVEL = 400  # points; the data are not halved below this, except that there are always two levels
_FEWEST_VALUES = 8  # good runs, below which no fit is tried


class Training:
    """The data of a search, which takes shortcuts unless they are marked as `thorough`.

    Attributes
    ----------
    values, good : tuple of (runs,) arrays
        For each part of the dataset, its scaled values, and which of its runs have one.
    deviation : float
        The standard deviation of the values, in the output's unit.
    levels : list of tuples
        For each level, how many leading runs of each part it has. The last level has all.
    """

    def __init__(self, dataset: Dataset, workspace: Workspace, *, thorough: bool = True) -> None:
        self.dataset = dataset
        self.workspace = workspace
        self.thorough = thorough
        sizes = dataset.sizes
        raw = [dataset.values(part, 0, size) for part, size in enumerate(sizes)]
        finite = np.concatenate([values[np.isfinite(values)] for values in raw])
        if len(finite) < _FEWEST_VALUES:
            raise ModelError(f"Only {len(finite)} points have a value, too few for a fit. Mend the model.")
        self.scaling = Scaling.of(finite)
        self.deviation = self.scaling.scale * float(self.scaling.apply(finite).std())
        self.values, self.good = zip(*map(self.scaling.masked, raw), strict=True)
        # The search starts small and doubles its data.
        halvings = max(1, (sum(sizes) // _SMALLEST_LEVEL).bit_length() - 1)
        self.levels = [tuple(size >> shift for size in sizes) for shift in range(halvings, -1, -1)]

    def count(self, sizes: tuple[int, ...]) -> int:
        """Count the good runs among the leading `sizes` runs of the first parts. The result is at least 1."""
        return max(1, sum(int(good[:size].sum()) for good, size in zip(self.good, sizes, strict=False)))
