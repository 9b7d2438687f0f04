"""Pictures and tables by which to judge a registration."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from laminarflow.io.grids import Image, resample
from laminarflow.regions.masks import Regions
from laminarflow.registration.chains import Chain
from laminarflow.registration.features import coarsen, isotropic_grid
from laminarflow.registration.mni import mni_grid, mni_template
from laminarflow.registration.scoring import POOR_BELOW
from laminarflow.registration.within_head import Alignment

SCORE_LEGEND = (
    "'In place' is the share of the image in patches that no small shift would match better; "
    f"below {POOR_BELOW:.0%} the registration is flagged as poor."
)
_CONTOUR_POINTS = 3e6
_REGIONS_PER_FIGURE = 5  # as many as there are contour colours


def score_table(alignments: Mapping[str, Alignment]) -> pd.DataFrame:
    """One row for each named registration."""
    rows = [
        {
            "registration": name,
            "steps": ", ".join(alignment.steps),
            "in_place_percent": round(100 * alignment.score.in_place),
            "correlation": round(alignment.score.correlation, 2),
            "distortion_mm": round(alignment.distortion_mm, 2),
            "verdict": "poor" if alignment.score.is_poor else "good",
        }
        for name, alignment in alignments.items()
    ]
    return pd.DataFrame(rows)


def plot_rim_over_scan(scan: Image, rim: Image, scan_to_rim: Chain, path: Path) -> Path:
    """Draw the rim's two borders over a scan, in the scan's own slices."""
    from laminarflow.report.overlays import plot_contours, rim_contours

    volume_mm3 = np.prod(np.array(scan.grid.shape) * scan.grid.voxel_size)
    voxel_mm = max(min(rim.grid.voxel_size) / 2, np.cbrt(volume_mm3 / _CONTOUR_POINTS))
    moved = resample(rim, isotropic_grid(scan.grid, voxel_mm), 0, scan_to_rim.map_points)
    return plot_contours(scan, rim_contours(moved), path)


def plot_template_over_brain(brain: Image, mni_to_brain: Chain, path: Path) -> Path:
    """Draw the template's outline and white matter over a brain that was moved to MNI space."""
    from laminarflow.report.overlays import plot_contours

    moved = resample(coarsen(brain, 1.5), mni_grid(1.5), 1, mni_to_brain.map_points, np.nan)
    template = mni_template()
    contours = {
        "template's white matter": mni_template("wm"),
        "template's brain": Image(template.data > 0.1, template.affine),
    }
    return plot_contours(moved, contours, path)


def plot_regions(reference: Image, regions: Regions, folder: Path) -> list[Path]:
    """Outline the regions over the functional reference, a few to a figure."""
    from laminarflow.report.overlays import plot_contours

    names = [name for name, mask in regions.items() if mask.any()]
    paths = []
    for first in range(0, len(names), _REGIONS_PER_FIGURE):
        shown = names[first : first + _REGIONS_PER_FIGURE]
        contours = {name: Image(regions[name], regions.grid.affine) for name in shown}
        paths.append(plot_contours(reference, contours, folder / f"regions-{len(paths)}.png"))
    return paths
