"""Orthonormal polynomials on the pieces of a line: their recurrences, their values, and the best place to cut.

Row ``n`` of a *recurrence* is ``(a_n, b_{n+1})`` in ``b_{n+1} p_{n+1}(t) = (t - a_n) p_n(t) - b_n p_{n-1}(t)``, with
``p_0 = 1``. The code calls ``a`` the centre and ``b`` the norm.
"""

import numpy as np

from ..jit import allocating_kernel

_CHUNK = 256  # points that are sorted into pieces together, while they are in cache


@allocating_kernel
def recurrence_for(nodes: np.ndarray, weights: np.ndarray, degree: int) -> np.ndarray:
    """Return the ``(degree, 2)`` recurrence of the polynomials that are orthonormal under a discrete measure.

    This is Stieltjes' procedure, which is stable while the nodes far outnumber the degree. The weights add up to 1.
    """
    rows = np.empty((degree, 2))
    before = np.zeros(len(nodes))
    now = np.ones(len(nodes))
    norm = 0.0
    for n in range(degree):
        centre = 0.0
        square = 0.0
        for i in range(len(nodes)):
            centre += weights[i] * nodes[i] * now[i] ** 2
        for i in range(len(nodes)):
            before[i], now[i] = now[i], (nodes[i] - centre) * now[i] - norm * before[i]
            square += weights[i] * now[i] ** 2
        norm = np.sqrt(square)
        for i in range(len(nodes)):
            now[i] /= norm
        rows[n, 0] = centre
        rows[n, 1] = norm
    return rows


@allocating_kernel
def polynomial_table(recurrence: np.ndarray, variable: np.ndarray) -> np.ndarray:
    """Evaluate the polynomials of a recurrence, from degree 0 on, as ``(degrees, points)``."""
    table = np.ones((len(recurrence) + 1, len(variable)))
    norm = 0.0
    for n in range(len(recurrence)):
        centre = recurrence[n, 0]
        scale = 1 / recurrence[n, 1]
        before = table[max(n - 1, 0)]
        now = table[n]
        following = table[n + 1]
        for i in range(len(variable)):
            following[i] = ((variable[i] - centre) * now[i] - norm * before[i]) * scale
        norm = recurrence[n, 1]
    return table


@allocating_kernel
def piecewise_values(
    edges: np.ndarray, anchors: np.ndarray, recurrences: np.ndarray, coefficients: np.ndarray, variable: np.ndarray
) -> np.ndarray:
    """Evaluate piecewise polynomials with ``(functions, pieces, degrees)`` coefficients, as ``(functions, points)``.

    `edges` lie between the pieces, and each piece has its recurrence and its anchor ``(end, side)``. Unless ``side``
    is 0, its polynomials are in the fourth root of ``side * (variable - end)``.
    """
    functions, pieces, degrees = coefficients.shape
    out = np.empty((functions, len(variable)))
    sums = np.empty((functions, _CHUNK))
    members = np.empty((pieces, _CHUNK), np.uint64)
    counts = np.zeros(pieces, np.int64)
    local = np.empty(_CHUNK)
    before = np.empty(_CHUNK)
    now = np.empty(_CHUNK)
    for start in range(0, len(variable), _CHUNK):
        # Sort the points into pieces, so that the loops over one piece's points vectorize.
        for point in range(start, min(start + _CHUNK, len(variable))):
            piece = 0
            for edge in range(len(edges)):
                piece += variable[point] >= edges[edge]
            members[piece, counts[piece]] = point
            counts[piece] += 1
        for piece in range(pieces):
            points = members[piece]
            count = counts[piece]
            counts[piece] = 0
            end = anchors[piece, 0]
            side = anchors[piece, 1]
            for i in range(count):
                local[i] = variable[points[i]]
                before[i] = 0.0
                now[i] = 1.0
            if side != 0:
                for i in range(count):
                    local[i] = np.sqrt(np.sqrt(max(side * (local[i] - end), 0.0)))
            # Run the recurrence, and add each degree to every function.
            for function in range(functions):
                row = sums[function]
                coefficient = coefficients[function, piece, 0]
                for i in range(count):
                    row[i] = coefficient
            norm = 0.0
            for n in range(degrees - 1):
                centre = recurrences[piece, n, 0]
                scale = 1 / recurrences[piece, n, 1]
                for i in range(count):
                    before[i], now[i] = now[i], ((local[i] - centre) * now[i] - norm * before[i]) * scale
                norm = recurrences[piece, n, 1]
                for function in range(functions):
                    row = sums[function]
                    coefficient = coefficients[function, piece, n + 1]
                    for i in range(count):
                        row[i] += coefficient * now[i]
            for function in range(functions):
                row = sums[function]
                target = out[function]
                for i in range(count):
                    target[points[i]] = row[i]
    return out


@allocating_kernel
def prefix_costs(rows: np.ndarray, price: float) -> np.ndarray:
    """Return the cost of the best least-squares fit to the first ``i`` rows, for ``i = 0, ..., len(rows)``.

    The last column is the target. A fit uses the first ``d >= 1`` other columns, and costs its sum of squared residuals
    plus ``price * d``. Givens rotations update a QR factorization by one row at a time, which serves every ``d``.
    """
    width = rows.shape[1] - 1
    factor = np.zeros((width, width + 1))  # the triangle R, with the rotated target beside it
    squares = np.zeros(width)  # of the residuals, by the last column used
    row = np.empty(width + 1)
    costs = np.zeros(len(rows) + 1)
    for i in range(len(rows)):
        for k in range(width + 1):
            row[k] = rows[i, k]
        least = np.inf
        for column in range(width):
            length = np.sqrt(factor[column, column] ** 2 + row[column] ** 2)
            if length > 0:
                cosine = factor[column, column] / length
                sine = row[column] / length
                for k in range(column, width + 1):
                    kept = factor[column, k]
                    factor[column, k], row[k] = cosine * kept + sine * row[k], cosine * row[k] - sine * kept
            squares[column] += row[width] ** 2
            least = min(least, squares[column] + price * (column + 1))
        costs[i + 1] = least
    return costs
