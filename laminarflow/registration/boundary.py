"""Refinement of a registration on the white-matter boundary: rigid, then along one axis."""

from dataclasses import dataclass

import numpy as np
from nibabel.affines import apply_affine, from_matvec
from numpy.typing import NDArray
from scipy import optimize, sparse
from scipy.interpolate import NdBSpline
from scipy.spatial.transform import Rotation

from laminarflow.io.grids import Image
from laminarflow.registration.boundary_cost import BoundaryContrast, inside_image
from laminarflow.registration.chains import Chain, Linear, Warp
from laminarflow.registration.features import isotropic_grid
from laminarflow.registration.white_surface import Surface

MIN_POINTS = 300
"""With less boundary than this in the slab, nothing is refined."""

_RIGID_LEVELS = ((0.9, 1.3), (0.4, 0.9))  # blur and reach, mm
_WARP_LEVELS = ((1.6, 2.0, 0.02), (1.0, 1.4, 0.01), (0.4, 0.9, 0.004))  # and stiffness
_MAX_SWELL_MM = 0.6
_SWELL_STIFFNESS = 0.05  # on a nearly flat boundary, swelling and shifting look alike
_BLOCK_MM = 6.0
_FOLDS = 3
_DECISIVE = 3.0  # standard errors
_FIELD_VOXEL_MM = 2.0


@dataclass(frozen=True)
class Distortion:
    """A fitted distortion.

    Attributes
    ----------
    chain : Chain
        From where the image shows the boundary to where it was thought to be.
    shifts_mm : (N,) array
        The non-rigid part at each boundary point.
    evidence : float
        Gain over no distortion on boundary that the fit did not see, in standard errors.
    reward : float
        The mean boundary contrast after the fit, by which axes can be compared.
    """

    chain: Chain
    shifts_mm: NDArray
    evidence: float
    reward: float


def usable(image: Image, surface: Surface) -> Surface:
    """Keep the points whose two sides both lie inside the image."""
    return surface.select(inside_image(image, surface, _RIGID_LEVELS[0][1]))


def refine_rigid(image: Image, surface: Surface) -> NDArray:
    """Return the rigid 4 x 4 matrix that moves ``surface`` onto the boundary in ``image``."""
    motion, fits = _Motion(surface), []
    # The coarse level reaches further, but can slide to the pial border where CSF is bright.
    for levels in (_RIGID_LEVELS, _RIGID_LEVELS[-1:]):
        parameters = np.zeros(motion.size)
        for blur_mm, reach_mm in levels:
            contrast = BoundaryContrast(image, motion.apply(parameters), blur_mm, reach_mm)
            parameters = _fit(motion, contrast, parameters, np.ones(len(surface)))
        fits.append(parameters)
    return motion.rigid(max(fits, key=lambda fit: contrast(motion.apply(fit).points)[0].mean()))


def fit_distortion(
    image: Image, surface: Surface, axis: int, spacing_mm: float = 20.0, seed: int = 0
) -> Distortion:
    """Fit a smooth displacement along one image axis, together with a rigid correction.

    The aim is that of recursive boundary registration (van Mourik et al. 2019), but the field is
    one cubic B-spline with knots ``spacing_mm`` apart. Thirds of the boundary, in 6 mm blocks,
    are held out in turn until it is clear whether the field describes the image or only its noise.
    """
    spline = _Spline(image, spacing_mm)
    direction = image.affine[:3, axis] / image.grid.voxel_size[axis]
    motion = _Motion(surface, spline.basis(surface.points), direction)
    blocks = np.unique(surface.points // _BLOCK_MM, axis=0, return_inverse=True)[1].ravel()
    folds = np.random.default_rng(seed).integers(_FOLDS, size=blocks.max() + 1)
    # Stiffness is relative to the pull of the boundary in one cell between knots.
    roughness = spline.roughness() / len(np.unique(surface.points // spacing_mm, axis=0))

    gains: list[float] = []
    for fold in range(_FOLDS):
        parameters, training = np.zeros(motion.size), (folds[blocks] != fold).astype(float)
        for blur_mm, reach_mm, stiffness in _WARP_LEVELS:
            contrast = BoundaryContrast(image, motion.apply(parameters), blur_mm, reach_mm)
            parameters = _fit(motion, contrast, parameters, training, stiffness * roughness)
        unmoved = np.where(np.arange(motion.size) == _Motion.SWELL, parameters, 0)
        after, before = (contrast(motion.apply(p).points)[0] for p in (parameters, unmoved))
        gains += np.bincount(blocks, after - before)[folds == fold].tolist()
        evidence = _standard_score(np.array(gains))
        if abs(evidence) > _DECISIVE:
            break

    everywhere = np.ones(len(surface))
    parameters = _fit(motion, contrast, parameters, everywhere, stiffness * roughness)
    judge = BoundaryContrast(image, surface, blur_mm, reach_mm)  # the same for every axis
    reward = float(judge(motion.apply(parameters).points)[0].mean())
    rigid, coefficients = motion.rigid(parameters), parameters[_Motion.SPLINE]
    warp = spline.warp(coefficients, rigid[:3, :3].T @ direction)
    shifts = np.linalg.norm(warp.displacement(surface.points), axis=1)
    chain = Chain((Linear(rigid).inverse(), warp.inverse().tabulated()))
    return Distortion(chain, shifts, evidence, reward)


def _standard_score(values: NDArray) -> float:
    if len(values) < 10 or not values.std():
        return 0.0
    return float(values.mean() / values.std(ddof=1) * np.sqrt(len(values)))


class _Motion:
    """Moves a surface by translation, rotation, swelling and a spline, all in mm.

    Swelling, a common shift along the normals, is fitted but never applied. It takes up a
    segmentation that is too tight or too wide, which would otherwise push a one-sided slab.
    """

    SWELL = 6
    SPLINE = slice(7, None)

    def __init__(
        self,
        surface: Surface,
        basis: sparse.csr_array | None = None,
        direction: NDArray | None = None,
    ):
        self.surface = surface
        self.basis = sparse.csr_array((len(surface), 0)) if basis is None else basis
        self.direction = np.zeros(3) if direction is None else direction
        self.size = 7 + self.basis.shape[1]
        self.centre = surface.points.mean(axis=0)
        self.arms = surface.points - self.centre
        self.radius = float(np.sqrt((self.arms**2).sum(axis=1).mean()))

    def rigid(self, parameters: NDArray) -> NDArray:
        rotation = Rotation.from_rotvec(parameters[3:6] / self.radius).as_matrix()
        return from_matvec(rotation, self.centre + parameters[:3] - rotation @ self.centre)

    def apply(self, parameters: NDArray) -> Surface:
        points = apply_affine(self.rigid(parameters), self.surface.points)
        points += parameters[self.SWELL] * self.surface.normals
        points += np.outer(self.basis @ parameters[self.SPLINE], self.direction)
        return Surface(points, self.surface.normals)

    def pull_back(self, forces: NDArray) -> NDArray:
        """Turn a gradient per point into one per parameter, for small rotations."""
        moments = self.arms.T @ forces
        torque = (moments - moments.T)[[1, 2, 0], [2, 0, 1]] / self.radius
        swell = np.vdot(forces, self.surface.normals)
        spline = self.basis.T @ (forces @ self.direction)
        return np.concatenate([forces.sum(axis=0), torque, [swell], spline])


def _fit(
    motion: _Motion,
    contrast: BoundaryContrast,
    start: NDArray,
    weights: NDArray,
    penalty: sparse.csr_array | None = None,
) -> NDArray:
    weights = weights / weights.sum()
    # A knot moves few points; rescaling gives all parameters a like effect on the cost.
    scale = np.ones(motion.size)
    if penalty is not None:
        scale[motion.SPLINE] = 1 / np.sqrt(motion.basis.T @ weights / 4 + 10 * penalty.diagonal())

    def cost(scaled: NDArray) -> tuple[float, NDArray]:
        parameters = scaled * scale
        reward, forces = contrast(motion.apply(parameters).points)
        value, gradient = -reward @ weights, -motion.pull_back(forces * weights[:, None])
        value += _SWELL_STIFFNESS * parameters[motion.SWELL] ** 2 / 2
        gradient[motion.SWELL] += _SWELL_STIFFNESS * parameters[motion.SWELL]
        if penalty is not None:
            restoring = penalty @ parameters[motion.SPLINE]
            value += restoring @ parameters[motion.SPLINE] / 2
            gradient[motion.SPLINE] += restoring
        return value, gradient * scale

    limits = np.where(np.arange(motion.size) == motion.SWELL, _MAX_SWELL_MM, np.inf)
    result = optimize.minimize(
        cost,
        start / scale,
        jac=True,
        method="L-BFGS-B",
        bounds=optimize.Bounds(-limits, limits),
        options={"maxiter": 30, "maxfun": 45, "ftol": 1e-5},
    )
    return result.x * scale


class _Spline:
    """A scalar cubic B-spline over an image and a margin around it."""

    def __init__(self, image: Image, spacing_mm: float):
        self.grid = isotropic_grid(image.grid, _FIELD_VOXEL_MM, margin=2)
        step = spacing_mm / _FIELD_VOXEL_MM
        cells = [int(np.ceil(n / step)) for n in self.grid.shape]
        self.shape = tuple(count + 3 for count in cells)
        self.knots = tuple(
            (np.arange(-3, count + 4) - count / 2) * step + (n - 1) / 2
            for count, n in zip(cells, self.grid.shape, strict=True)
        )

    def basis(self, points: NDArray) -> sparse.csr_array:
        voxels = np.clip(self.grid.to_voxels(points), 0, np.array(self.grid.shape) - 1)
        basis = NdBSpline.design_matrix(np.ascontiguousarray(voxels), self.knots, 3)
        basis.resize((len(points), int(np.prod(self.shape))))
        return basis

    def roughness(self) -> sparse.csr_array:
        """The matrix of the summed squared differences between neighbouring coefficients."""
        index = np.arange(np.prod(self.shape)).reshape(self.shape)
        identity = sparse.eye_array(index.size, format="csr")
        differences = sparse.vstack(
            [
                identity[np.delete(index, 0, axis).ravel()]
                - identity[np.delete(index, -1, axis).ravel()]
                for axis in range(3)
            ]
        )
        return sparse.csr_array(differences.T @ differences + 0.01 * identity)

    def warp(self, coefficients: NDArray, direction: NDArray) -> Warp:
        voxels = np.moveaxis(np.indices(self.grid.shape, dtype=float), 0, -1)
        shifts = NdBSpline(self.knots, coefficients.reshape(self.shape), 3)(voxels)
        return Warp(np.multiply.outer(direction, shifts).astype(np.float32), self.grid.affine)
