"""Images as scanners and other tools write them give the same values in the same place."""

import gzip
import itertools
import struct
import subprocess
import sys

import nibabel as nib
import numpy as np
import pytest

from laminarflow.errors import InputError, LaminarflowWarning
from laminarflow.io.grids import Grid, Image, resample
from laminarflow.io.images import read_header, read_image, read_labels, read_mask, write_image
from laminarflow.io.series import SeriesWriter, iter_volumes

VALUES = np.arange(4 * 5 * 6, dtype=np.int16).reshape(4, 5, 6)
AFFINE = nib.affines.from_matvec(
    nib.eulerangles.euler2mat(0.3, 0.2, 0.1) @ np.diag([0.8, 0.9, 1.3]), [5, -7, 9]
)
PLAIN = nib.Nifti1Image(VALUES, AFFINE).to_bytes()
DIM, SLOPE = 40, 112


def patched(offset, layout, *values):
    raw = bytearray(PLAIN)
    struct.pack_into(layout, raw, offset, *values)
    return bytes(raw)


def saved(tmp_path, image, name="image.nii.gz"):
    nib.save(image, tmp_path / name)
    return tmp_path / name


@pytest.mark.parametrize(
    ("slope", "intercept", "expected"),
    [(0, 7, VALUES), (np.nan, np.nan, VALUES), (2, -3, 2 * VALUES - 3)],
)
def test_scaling_follows_the_nifti_standard(tmp_path, slope, intercept, expected):
    (tmp_path / "a.nii").write_bytes(patched(SLOPE, "<2f", slope, intercept))
    np.testing.assert_array_equal(read_image(tmp_path / "a.nii").data, expected)


@pytest.mark.parametrize(
    ("image", "name"),
    [
        (nib.Nifti1Image(VALUES, AFFINE, nib.Nifti1Header(endianness=">")), "big.nii.gz"),
        (nib.Nifti2Image(VALUES, AFFINE), "two.nii"),
        (nib.MGHImage(VALUES, AFFINE), "freesurfer.mgz"),
        (nib.Nifti1Image(VALUES[..., None], AFFINE), "trailing.nii.gz"),
        (nib.Nifti1Image(VALUES - 1e-4, AFFINE), "float [é].nii.gz"),
    ],
)
def test_containers_give_the_same_labels(tmp_path, image, name):
    for source in (saved(tmp_path, image, name), image):
        labels = read_labels(source)
        np.testing.assert_array_equal(labels.data, VALUES)
        np.testing.assert_allclose(labels.affine, AFFINE, atol=1e-5)


def test_all_48_orientations_meet_in_world_space():
    image = nib.Nifti1Image(VALUES, AFFINE)
    for order in itertools.permutations(range(3)):
        for flips in itertools.product([1, -1], repeat=3):
            turned = read_labels(image.as_reoriented(np.column_stack([order, flips])))
            np.testing.assert_array_equal(resample(turned, Grid((4, 5, 6), AFFINE), 0).data, VALUES)


def test_resampling_reproduces_a_linear_function_and_marks_the_outside():
    source = Grid((12, 12, 12), AFFINE)
    points = source.to_world(np.indices(source.shape).reshape(3, -1).T)
    ramp = Image((points @ [1, 2, 3]).reshape(source.shape), AFFINE)
    centre = source.to_world([5.5, 5.5, 5.5])
    target = Grid((40, 2, 2), nib.affines.from_matvec(np.eye(3) / 2, centre))
    found = resample(ramp, target, fill=np.nan).data[:, 0, 0]
    np.testing.assert_allclose(found[:6], centre @ [1, 2, 3] + np.arange(6) / 2, atol=1e-4)
    assert np.isnan(found[-1])


def test_the_sform_wins_over_a_different_qform(tmp_path):
    image = nib.Nifti1Image(VALUES, AFFINE)
    image.set_qform(np.eye(4), code=1)
    image.set_sform(AFFINE, code=1)
    with pytest.warns(LaminarflowWarning, match="disagree"):
        np.testing.assert_allclose(read_image(saved(tmp_path, image)).affine, AFFINE, atol=1e-5)


def test_a_shear_is_kept_through_reading_and_writing(tmp_path):
    sheared = AFFINE.copy()
    sheared[0, 1] += 0.02
    with pytest.warns(LaminarflowWarning, match="sheared"):
        image = read_image(saved(tmp_path, nib.Nifti1Image(VALUES, sheared)))
    written = nib.load(write_image(tmp_path / "out.nii", image))
    np.testing.assert_allclose(written.affine, sheared, atol=1e-5)


@pytest.mark.parametrize(
    ("stored", "unit", "seconds"),
    [(2.5, "sec", 2.5), (2500, "msec", 2.5), (2500, "sec", 2.5), (0, "sec", None)],
)
def test_header_repetition_time_is_in_seconds(tmp_path, stored, unit, seconds):
    image = nib.Nifti1Image(np.zeros((2, 2, 2, 3), np.int16), AFFINE)
    image.header.set_xyzt_units("mm", unit)
    image.header["pixdim"][4] = stored
    assert read_header(saved(tmp_path, image)).tr == seconds


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("empty.nii.gz", b"", "is empty"),
        ("short.nii", PLAIN[:-10], "truncated"),
        ("short.nii.gz", gzip.compress(PLAIN)[:-30], "truncated"),
        ("repacked.nii.gz", gzip.compress(PLAIN[:-10]), "truncated"),
        ("text.nii", b"not an image" * 50, "not an image"),
        ("pointer.nii.gz", b"/annex/objects/MD5E-s1--0.nii.gz\n", "annexed"),
        ("huge.nii", patched(DIM, "<4h", 3, 30000, 30000, 30000), "beyond the limit"),
        ("boastful.nii.gz", gzip.compress(patched(DIM, "<4h", 3, 1200, 1200, 1200)), "truncated"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_broken_files_are_refused_from_the_header_alone(tmp_path, name, content, cause):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=f"{name}: .*{cause}"):
        read_header(tmp_path / name)


def test_a_dangling_link_says_how_to_fetch_it(tmp_path):
    (tmp_path / "a.nii.gz").symlink_to(tmp_path / ".git/annex/objects/missing")
    with pytest.raises(InputError, match="datalad get"):
        read_header(tmp_path / "a.nii.gz")


def test_a_flipped_bit_is_caught_by_the_gzip_checksum(tmp_path):
    packed = bytearray(gzip.compress(PLAIN, compresslevel=0))
    packed[-20] ^= 1
    (tmp_path / "a.nii.gz").write_bytes(packed)
    with pytest.raises(InputError, match="damaged"):
        read_image(tmp_path / "a.nii.gz")


def test_oversized_inputs_are_refused_under_a_memory_cap(tmp_path):
    (tmp_path / "huge.nii").write_bytes(patched(DIM, "<4h", 3, 30000, 30000, 30000))
    with (tmp_path / "huge.tsv").open("wb") as table:
        table.truncate(2**33)
    (tmp_path / "deep.toml").write_text("seed = " + "[" * 100_000)
    script = """
import resource
from laminarflow.errors import InputError
from laminarflow.io.images import read_image
from laminarflow.io.tables import read_table
from laminarflow.study.loading import load_study
mapped = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (mapped + 2**27,) * 2)
for read, name in [(read_image, "huge.nii"), (read_table, "huge.tsv"), (load_study, "deep.toml")]:
    try:
        read(name)
    except InputError as error:
        print(error)
"""
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True)
    assert done.stdout.count(b"the limit of") == 3, done.stderr


def test_interpolated_labels_are_refused_and_nan_is_outside_a_mask():
    with pytest.raises(InputError, match="nearest-neighbour"):
        read_labels(Image(VALUES / 2, AFFINE))
    assert read_mask(Image(np.array([[[0, np.nan, 2]]]), AFFINE)).data.tolist() == [[[0, 0, 1]]]


def test_series_round_trip_agrees_with_nibabel_and_repeats_byte_for_byte(tmp_path):
    series = np.random.default_rng(0).normal(size=(4, 5, 6, 7)).astype(np.float32)
    first, second = (
        write_image(tmp_path / n, Image(series, AFFINE), 2) for n in ("a.nii.gz", "b.nii.gz")
    )
    assert first.read_bytes() == second.read_bytes()
    np.testing.assert_array_equal(nib.load(first).get_fdata(), series)
    assert nib.load(first).header.get_zooms()[3] == 2
    np.testing.assert_array_equal(np.stack(list(iter_volumes(first)), -1), series)


def test_an_unfinished_series_leaves_the_earlier_file_alone(tmp_path):
    path = tmp_path / "a.nii.gz"
    path.write_text("earlier")
    with (
        pytest.raises(ValueError, match="short"),
        SeriesWriter(path, Grid((4, 5, 6), AFFINE), 2) as out,
    ):
        out.write(VALUES)
    assert [p.read_text() for p in tmp_path.iterdir()] == ["earlier"]
