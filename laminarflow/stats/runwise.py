"""Products with a design's basis, a run at a time.

Most columns of a design are zero outside one run, which an orthonormal basis of it hides. Going
through a small basis for each run makes the cost grow with the runs, and not with their square.
"""

import numpy as np

from laminarflow.typing import NDArray


class RunwiseBasis:
    """An orthonormal `basis` of the design `matrix`, whose rows `runs` divides."""

    def __init__(self, basis: NDArray, matrix: NDArray, runs: list[slice]) -> None:
        runs = [rows for rows in runs if rows.stop > rows.start]
        own = [np.linalg.qr(matrix[rows][:, matrix[rows].any(axis=0)])[0] for rows in runs]
        self._runs = list(zip(runs, own, strict=True))
        self._to_runs = np.vstack([local.T @ basis[rows] for rows, local in self._runs])
        self._ends = np.cumsum([local.shape[1] for local in own])[:-1]

    def coordinates(self, values: NDArray) -> NDArray:
        """Return ``basis.T @ values``."""
        return self._to_runs.T @ np.vstack([local.T @ values[rows] for rows, local in self._runs])

    def subtract(self, coordinates: NDArray, values: NDArray) -> None:
        """Take ``basis @ coordinates`` from `values`, in place."""
        parts = np.split(self._to_runs @ coordinates, self._ends)
        for (rows, local), part in zip(self._runs, parts, strict=True):
            values[rows] -= local @ part
