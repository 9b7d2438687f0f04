"""The same head gives the same numbers: in any process, on any threads, however it is stored."""

import os
import subprocess
import sys

import numba
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from nibabel.orientations import apply_orientation, inv_ornt_aff
from threadpoolctl import threadpool_limits

from laminarflow.functional.confounds.cleaning import Cleaning, model_noise
from laminarflow.functional.masking import epi_brain_mask
from laminarflow.functional.motion.between_runs import link_runs
from laminarflow.functional.motion.realignment import realign
from laminarflow.functional.motion.within_run import estimate_motion
from laminarflow.functional.series.frames import SMALLEST_THREADED_GRID, Frames
from laminarflow.functional.series.timing import Timing
from laminarflow.io.derivatives.checksums import checksum
from laminarflow.io.grids import Grid
from laminarflow.io.images import read_image
from laminarflow.io.series import iter_volumes
from laminarflow.io.tables import read_timeseries
from support.moving_slab import (
    displacement_errors,
    inner_grid,
    random_moves,
    scan,
    textured_slab,
    write_series,
)


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    """Two runs with activation, large enough for our threads and those of BLAS to start."""
    head, folder = textured_slab((72, 72, 20)), tmp_path_factory.mktemp("runs")
    assert head.grid.n_voxels >= SMALLEST_THREADED_GRID
    volumes = [scan(head, m, head.grid) for m in random_moves(head.grid, 12, mm=0.1, degrees=0.05)]
    for volume in volumes[::2]:
        volume[10:30, 10:30] *= 1.05
    return [
        write_series(folder / "a.nii", volumes, head.grid, noise=20),
        write_series(folder / "b.nii", volumes[:3], head.grid, noise=20, seed=1),
    ]


def checksums(folder):
    return {path.name: checksum(path) for path in folder.iterdir()}


def test_threads_change_no_bit(runs, tmp_path, monkeypatch):
    results = []
    for threads in (1, 2):
        monkeypatch.setattr(numba, "get_num_threads", lambda threads=threads: threads)
        out = tmp_path / str(threads)
        with threadpool_limits(threads):
            realign(runs, out)
            noise = model_noise(
                Frames.of(out / "run-1_bold.nii.gz"),
                Timing(2.0, 12),
                read_timeseries(out / "run-1_motion.tsv"),
                epi_brain_mask(read_image(out / "mean.nii.gz")).data,
                Cleaning(motion_terms=0),
            )
        results.append((checksums(out), noise.confounds.to_numpy(float).tobytes()))
    assert results[0] == results[1]


@pytest.mark.slow
def test_fresh_and_cached_kernels_in_other_processes_change_no_bit(runs, tmp_path):
    realign(runs, tmp_path / "here")
    for name, threads in (("fresh", "1"), ("cached", "2")):
        settings = dict.fromkeys(["NUMBA_NUM_THREADS", "OPENBLAS_NUM_THREADS"], threads)
        subprocess.run(
            [sys.executable, "-m", "laminarflow", "realign", *runs, "-o", tmp_path / name],
            env={**os.environ, **settings, "NUMBA_CACHE_DIR": str(tmp_path / "kernels")},
            check=True,
        )
        assert checksums(tmp_path / name) == checksums(tmp_path / "here")
    assert list((tmp_path / "kernels").rglob("*.nbc"))


@pytest.fixture(scope="module")
def small_run(tmp_path_factory):
    head = textured_slab((41, 36, 20))
    grid = inner_grid(head.grid, (3, 3, 3))
    volumes = [scan(head, m, grid) for m in random_moves(grid, 8, mm=1, degrees=1)]
    path = write_series(tmp_path_factory.mktemp("small") / "a.nii", volumes, grid, noise=20)
    return path, link_runs([estimate_motion(Frames.of(path))])[0]


@example(axes=[0, 1, 2], signs=(1, 1, 1), exponent=6.0)
@given(
    axes=st.permutations([0, 1, 2]),
    signs=st.tuples(*[st.sampled_from([1, -1])] * 3),
    exponent=st.floats(-9, 6),
)
def test_axis_order_flips_and_intensity_scale_do_not_move_the_head(
    small_run, axes, signs, exponent
):
    path, expected = small_run
    grid, orientation = Frames.of(path).grid, np.column_stack([axes, signs])
    volumes = [apply_orientation(v, orientation) * 10**exponent for v in iter_volumes(path)]
    stored = Grid(volumes[0].shape, grid.affine @ inv_ornt_aff(orientation, grid.shape))
    other = write_series(path.with_name("other.nii"), volumes, stored)
    found = link_runs([estimate_motion(Frames.of(other))])[0]
    assert displacement_errors(found, expected, grid.corners()).max() < 0.005
