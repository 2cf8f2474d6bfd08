"""One output's values, as the searches see them."""

import numpy as np

from ..._data.dataset import Dataset
from ..._data.scaling import Scaling
from ..._data.tasks import Workspace
from ..._errors import ModelError

_SMALLEST_LEVEL = 400  # points


class Training:
    """The scaled values and the levels of a search. Unless it is `thorough`, a search takes shortcuts."""

    def __init__(self, dataset: Dataset, workspace: Workspace, *, thorough: bool = True) -> None:
        self.dataset = dataset
        self.workspace = workspace
        self.thorough = thorough
        sizes = dataset.sizes
        raw = [dataset.values(part, 0, size) for part, size in enumerate(sizes)]
        finite = np.concatenate([values[np.isfinite(values)] for values in raw])
        if len(finite) < 8:
            raise ModelError(f"Only {len(finite)} points have a value, too few for a fit. Mend the model.")
        self.scaling = Scaling.of(finite)
        self.deviation = self.scaling.scale * float(self.scaling.apply(finite).std())
        self.values, self.good = zip(*map(self.scaling.masked, raw), strict=True)
        # The search starts small and doubles its data.
        halvings = max(1, (sum(sizes) // _SMALLEST_LEVEL).bit_length() - 1)
        self.levels = [tuple(size >> shift for size in sizes) for shift in range(halvings, -1, -1)]

    def count(self, sizes: tuple[int, ...]) -> int:
        """Of the good points in so many of each of the first parts."""
        return max(1, sum(int(good[:size].sum()) for good, size in zip(self.good, sizes, strict=False)))
