"""MP2RAGE simulated pulse by pulse, with none of the closed forms that the product uses."""

import numpy as np

from laminarflow.io.grids import Image


def play_sequence(t1, protocol, b1=1.0):
    """The signed signal at the centre of each readout, after twelve cycles. Shots are whole."""
    before, after = map(int, protocol.shots)
    pulses = [
        (centre + shot * protocol.excitation_tr, np.deg2rad(angle) * b1, shot == 0)
        for centre, angle in zip(protocol.inversion_times, protocol.flip_angles, strict=True)
        for shot in range(-before, after)
    ]
    m = np.ones_like(t1)
    for _ in range(12):
        m, now, signals = -protocol.inversion_efficiency * m, 0.0, []
        for time, angle, is_centre in [*pulses, (protocol.preparation_tr, 0.0, False)]:
            m = 1 - (1 - m) * np.exp((now - time) / t1)
            if is_centre:
                signals.append(m * np.sin(angle))
            m, now = m * np.cos(angle), time
    return signals


def simulate_uni(t1, protocol, b1=1.0):
    first, second = play_sequence(t1, protocol, b1)
    return Image((first * second / (first**2 + second**2)).astype(np.float32), np.eye(4))


def simulate_inversions(t1, protocol, seed=0):
    """Magnitudes and phases (radians), seen through a coil with its own gain and phase."""
    rng = np.random.default_rng(seed)
    coil = rng.uniform(2000, 9000, t1.shape) * np.exp(1j * rng.uniform(-np.pi, np.pi, t1.shape))
    received = [coil * signal for signal in play_sequence(t1, protocol)]
    return [
        [Image(part(signal).astype(np.float32), np.eye(4)) for signal in received]
        for part in (np.abs, np.angle)
    ]
