"""Polynomials on the pieces of a line: their recurrences, their values, and the best place to cut."""

import numpy as np

from ..jit import allocating_kernel

_CHUNK = 256  # points


@allocating_kernel
def recurrence_for(nodes: np.ndarray, weights: np.ndarray, degree: int) -> np.ndarray:
    """Stieltjes' procedure, which is stable while the nodes far outnumber the degree. The weights add up to 1."""
    rows, before, now, step = np.empty((degree, 2)), np.zeros(len(nodes)), np.ones(len(nodes)), 0.0
    for n in range(degree):
        centre, square = 0.0, 0.0
        for i in range(len(nodes)):
            centre += weights[i] * nodes[i] * now[i] ** 2
        for i in range(len(nodes)):
            before[i], now[i] = now[i], (nodes[i] - centre) * now[i] - step * before[i]
            square += weights[i] * now[i] ** 2
        step = np.sqrt(square)
        for i in range(len(nodes)):
            now[i] /= step
        rows[n, 0], rows[n, 1] = centre, step
    return rows


@allocating_kernel
def polynomial_table(recurrence: np.ndarray, variable: np.ndarray) -> np.ndarray:
    """``(degrees from 0, points)``."""
    table, step = np.ones((len(recurrence) + 1, len(variable))), 0.0
    for n in range(len(recurrence)):
        centre, scale = recurrence[n, 0], 1 / recurrence[n, 1]
        before, now, following = table[max(n - 1, 0)], table[n], table[n + 1]
        for i in range(len(variable)):
            following[i] = ((variable[i] - centre) * now[i] - step * before[i]) * scale
        step = recurrence[n, 1]
    return table


@allocating_kernel
def piecewise_values(
    edges: np.ndarray, anchors: np.ndarray, recurrences: np.ndarray, coefficients: np.ndarray, variable: np.ndarray
) -> np.ndarray:
    """``(functions, points)``, from ``(functions, pieces, degrees)`` coefficients.

    A piece with an anchor ``(end, side)`` has polynomials in the fourth root of ``side * (variable - end)``.
    """
    functions, pieces, degrees = coefficients.shape
    out, sums = np.empty((functions, len(variable))), np.empty((functions, _CHUNK))
    members, counts = np.empty((pieces, _CHUNK), np.uint64), np.zeros(pieces, np.int64)
    local, before, now = np.empty(_CHUNK), np.empty(_CHUNK), np.empty(_CHUNK)
    for start in range(0, len(variable), _CHUNK):
        for point in range(start, min(start + _CHUNK, len(variable))):
            piece = 0
            for edge in range(len(edges)):
                piece += variable[point] >= edges[edge]
            members[piece, counts[piece]] = point
            counts[piece] += 1
        for piece in range(pieces):
            count, own, end, side, step = counts[piece], members[piece], anchors[piece, 0], anchors[piece, 1], 0.0
            counts[piece] = 0
            for i in range(count):
                local[i], before[i], now[i] = variable[own[i]], 0.0, 1.0
            if side != 0:
                for i in range(count):
                    local[i] = np.sqrt(np.sqrt(max(side * (local[i] - end), 0.0)))
            for function in range(functions):
                row, factor = sums[function], coefficients[function, piece, 0]
                for i in range(count):
                    row[i] = factor
            for n in range(degrees - 1):
                centre, scale = recurrences[piece, n, 0], 1 / recurrences[piece, n, 1]
                for i in range(count):
                    before[i], now[i] = now[i], ((local[i] - centre) * now[i] - step * before[i]) * scale
                step = recurrences[piece, n, 1]
                for function in range(functions):
                    row, factor = sums[function], coefficients[function, piece, n + 1]
                    for i in range(count):
                        row[i] += factor * now[i]
            for function in range(functions):
                row, target = sums[function], out[function]
                for i in range(count):
                    target[own[i]] = row[i]
    return out


@allocating_kernel
def prefix_costs(rows: np.ndarray, price: float) -> np.ndarray:
    """For each number of leading rows, the least of squared residuals plus ``price`` a column, over leading columns.

    The last column is the target. Givens rotations take in one row at a time.
    """
    width = rows.shape[1] - 1
    factor, squares, row = np.zeros((width, width + 1)), np.zeros(width), np.empty(width + 1)
    costs = np.zeros(len(rows) + 1)
    for i in range(len(rows)):
        for k in range(width + 1):
            row[k] = rows[i, k]
        least = np.inf
        for column in range(width):
            length = np.sqrt(factor[column, column] ** 2 + row[column] ** 2)
            if length > 0:
                cosine, sine = factor[column, column] / length, row[column] / length
                for k in range(column, width + 1):
                    kept = factor[column, k]
                    factor[column, k], row[k] = cosine * kept + sine * row[k], cosine * row[k] - sine * kept
            squares[column] += row[width] ** 2
            least = min(least, squares[column] + price * (column + 1))
        costs[i + 1] = least
    return costs
