"""The real heads, degraded or converted to other contrasts, and scores against FreeSurfer."""

import numpy as np
from scipy import ndimage

from laminarflow.anatomy.mp2rage import inversion_signals
from laminarflow.anatomy.protocol import Mp2rageProtocol
from laminarflow.io.grids import Image, resample
from laminarflow.io.images import read_image, read_labels

HEADS = ("sub-0002", "sub-0003")
CORTEX = (3, 42)
CEREBELLUM = (7, 8, 46, 47)
DEEP_NUCLEI = (10, 11, 12, 13, 49, 50, 51, 52)
PROTOCOL = Mp2rageProtocol(6.0, 0.0067, (0.8, 2.7), (4, 5), (35, 72))


def load_head(data_dir, name):
    folder = data_dir / "heads" / name / "mri"
    return read_image(folder / "T1.mgz"), read_labels(folder / "aseg.mgz")


def coil_field(head, seed):
    """A 7 T-like field: bright in the centre, dark below and lopsided; threefold in the brain."""
    rng = np.random.default_rng(seed)
    centre = head.grid.to_world(ndimage.center_of_mass(head.data > 100))
    coarse = np.indices((32, 32, 32)).reshape(3, -1).T * (np.array(head.data.shape) - 1) / 31
    offsets = (head.grid.to_world(coarse) - centre) / 70
    log = np.exp(-np.sum(offsets**2, axis=1)) + offsets @ [0.28, -0.14, 0.28] - 0.4
    for wave in rng.normal(0, 1.5, (4, 3)):
        log += 0.08 * np.sin(offsets @ wave + rng.uniform(0, 7))
    field = np.exp(log).reshape(32, 32, 32)
    return ndimage.zoom(field, np.array(head.data.shape) / 32, np.float32, order=1)


def complex_noise(shape, sigma, rng):
    real, imaginary = rng.standard_normal((2, *shape), np.float32)
    return sigma * (real + 1j * imaginary)


def with_bias_and_noise(head, seed=0):
    """Rician noise is 4% of white matter's intensity where the field is 1."""
    noise = complex_noise(head.data.shape, 4.4, np.random.default_rng(seed))
    return Image(np.abs(head.data * coil_field(head, seed) + noise), head.affine)


def t1_seconds(intensity):
    """7 T relaxation times, with R1 following the heads' normalised intensity."""
    return 1 / np.interp(intensity, [25, 70, 110, 200], [1 / 4.0, 1 / 1.9, 1 / 1.2, 1 / 0.6])


def as_mp2rage(head, seed=0):
    """UNI (0 to 4095) and INV2 with a coil field and noise; air and bone hold only noise."""
    rng = np.random.default_rng(seed)
    intensity = np.arange(256.0)
    curves = inversion_signals(t1_seconds(intensity), PROTOCOL)
    density = np.clip((head.data - 8) / 17, 0, 1) * coil_field(head, seed) / curves[1][110]
    first, second = (
        density * np.interp(head.data, intensity, curve) + complex_noise(density.shape, 0.02, rng)
        for curve in curves
    )
    uni = (np.conj(first) * second).real / (np.abs(first) ** 2 + np.abs(second) ** 2)
    uni = np.round((uni + 0.5) * 4095).astype(np.float32)
    return Image(uni, head.affine), Image(np.abs(1000 * second).astype(np.float32), head.affine)


def dice(a, b):
    return 2 * np.count_nonzero(a & b) / (np.count_nonzero(a) + np.count_nonzero(b))


def score(brain_mask, rim, aseg):
    """Agreement with FreeSurfer, measured on the rim's grid."""
    labels, grey = resample(aseg, rim.grid, order=0).data, rim.data == 3
    in_mask = resample(brain_mask, aseg.grid, order=0).data[np.isin(aseg.data, CORTEX)]
    return {
        "cortex in mask": np.mean(in_mask > 0),
        "dice": dice(grey, np.isin(labels, CORTEX)),
        "cerebellum in ribbon": grey[np.isin(labels, CEREBELLUM)].mean(),
        "deep nuclei in ribbon": grey[np.isin(labels, DEEP_NUCLEI)].mean(),
    }
