"""A statistic map in MNI space, drawn over the template."""

from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from nibabel.affines import from_matvec
from numpy.typing import NDArray

from laminarflow.io.grids import Grid, Image, resample
from laminarflow.registration.mni import mni_template
from laminarflow.report.style import new_figure, save_figure
from laminarflow.stats.clusters import label_clusters
from laminarflow.typing import PathLike

_MARGIN_MM = 16.0
_MOST_ROWS = 3
_COVERAGE_COLOUR = "#2ee6a6"


def plot_brain_map(
    statistic: Image,
    path: PathLike,
    value_label: str,
    shown: NDArray | None = None,
    title: str = "",
) -> Path:
    """Draw three slices through the peak of each of the three largest clusters.

    Parameters
    ----------
    statistic : Image
        In MNI space, NaN where nothing was measured. The view zooms to the measured part, which a
        green line surrounds, so that "no effect" can be told from "no data".
    shown : bool array on the statistic's grid
        The voxels to colour; by default all that were measured.
    """
    measured = np.isfinite(statistic.data)
    shown = measured if shown is None else measured & (shown > 0)
    coloured = Image(np.where(shown, statistic.data, np.nan), statistic.affine)
    coverage = Image(measured.astype(np.uint8), statistic.affine)
    lower, upper = _bounds_mm(statistic.grid, measured)
    points = _peaks_mm(statistic, shown) or [(lower + upper) / 2]
    colours = _colour_scale(statistic.data[shown])

    extent = upper - lower
    widths = extent[[1, 0, 0]]
    height = 8 * extent[1:].max() / widths.sum() + 0.5
    size = (9.5, min(height, 3.4) * len(points) + 0.4)
    figure, axes = new_figure(len(points), 3, size, squeeze=False, width_ratios=widths)
    template = mni_template()
    for row, point in zip(axes, points, strict=True):
        for normal, ax in enumerate(row):
            plane = _plane(lower, upper, normal, point[normal])
            image = _draw_slice(ax, plane, normal, template, coloured, coverage, colours)
            ax.set_title(f"{'xyz'[normal]} = {point[normal]:.0f} mm", fontsize=9)
    if shown.any():
        figure.colorbar(image, ax=axes, label=value_label, shrink=0.8 / len(points) ** 0.5)
    else:
        title = f"{title}: no voxel to show" if title else "No voxel to show"
    figure.suptitle(title)
    figure.supxlabel("MNI space, left on the left. The green line encloses the data.", fontsize=8)
    return save_figure(figure, path)


def _bounds_mm(grid: Grid, measured: NDArray) -> tuple[NDArray, NDArray]:
    points = grid.to_world(np.argwhere(measured)) if measured.any() else grid.corners()
    return np.floor(points.min(axis=0) - _MARGIN_MM), np.ceil(points.max(axis=0) + _MARGIN_MM)


def _peaks_mm(statistic: Image, shown: NDArray) -> list[NDArray]:
    labels = label_clusters(shown)
    peaks = []
    for label in range(1, min(labels.max(), _MOST_ROWS) + 1):
        voxels = np.argwhere(labels == label)
        peak = np.abs(statistic.data[tuple(voxels.T)]).argmax()
        peaks.append(statistic.grid.to_world(voxels[peak]))
    return peaks


def _colour_scale(values: NDArray) -> dict[str, Any]:
    largest = float(np.abs(values).max(initial=0)) or 1.0
    if (values < 0).any():
        return {"cmap": "RdBu_r", "vmin": -largest, "vmax": largest}
    smallest = float(values.min(initial=largest))
    lowest = smallest if smallest < largest else 0
    return {"cmap": matplotlib.colormaps["autumn"], "vmin": lowest, "vmax": largest}


def _plane(lower: NDArray, upper: NDArray, normal: int, position: float) -> Grid:
    """A 1 mm grid, one voxel thick along the axis `normal`."""
    shape, origin = (upper - lower + 1).astype(int), lower.copy()
    shape[normal], origin[normal] = 1, position
    return Grid(tuple(shape), from_matvec(np.eye(3), origin))


def _draw_slice(
    ax: Any,
    plane: Grid,
    normal: int,
    template: Image,
    coloured: Image,
    coverage: Image,
    colours: dict[str, Any],
) -> Any:
    def picture(image: Image, order: int, fill: float = 0) -> NDArray:
        return resample(image, plane, order, fill=fill).data.squeeze(normal).T

    ax.imshow(
        picture(template, 1), "gray", vmin=0, vmax=1, origin="lower", interpolation="bilinear"
    )
    inside = picture(coverage, 0)
    if 0 < inside.mean() < 1:
        ax.contour(inside, [0.5], colors=_COVERAGE_COLOUR, linewidths=0.8)
    ax.set_axis_off()
    return ax.imshow(picture(coloured, 0, np.nan), origin="lower", interpolation="none", **colours)
