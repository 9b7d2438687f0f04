"""A moving sheet of simulated cortex, all of which responds to a task."""

from functools import cache

import numpy as np

from laminarflow.functional.frames import Frames
from laminarflow.functional.motion import estimate_motion
from laminarflow.io.grids import Image
from laminarflow.io.images import write_image
from laminarflow.simulate.phantom import Phantom
from laminarflow.simulate.scanner import Scanner, acquire, rigid, wander
from laminarflow.simulate.signals import depth_signal, event_response

RESPONSE = event_response(np.arange(8, 150, 26), 12, 2.0 * np.arange(80))
PERCENT_BY_LAYER = [1.0, 3.0, 2.0]


@cache
def _phantom():
    return Phantom(shape=(40, 40, 14))


def false_motion(path, veins, seed):
    """The mean size in mm of the error of estimated motion that follows the response."""
    phantom, rng = _phantom(), np.random.default_rng(seed)
    poses = wander(rng, len(RESPONSE), 0.4)
    signal = depth_signal(phantom, "cortex", np.outer(RESPONSE, PERCENT_BY_LAYER), veins)
    series = acquire(phantom, phantom.slab_affine, poses, [signal], Scanner(), rng)
    frames = Frames.of(write_image(path, Image(series, phantom.slab_affine), 2.0))
    errors = np.linalg.inv([rigid(pose) for pose in poses]) @ estimate_motion(frames).transforms
    slope = np.polyfit(RESPONSE, errors.reshape(-1, 16), 1)[0].reshape(4, 4)
    points = frames.grid.to_world(np.argwhere(np.ones(phantom.shape)))
    return np.linalg.norm(points @ slope[:3, :3].T + slope[:3, 3], axis=1).mean()
