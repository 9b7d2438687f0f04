"""Slab registration against ANTs' rigid registration from the headers, on the real heads.

Each 24 mm slab has T2* contrast and is off by 10 mm and 10 degrees. An argument sets how many
slabs are placed for each head and distortion (default 2).
"""

import sys
from itertools import product
from pathlib import Path

import numpy as np

from laminarflow.registration.antspy import import_ants, register
from laminarflow.registration.within_head import align_intensities, refine_on_boundary
from measure import DATA, report, time_call

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from support.heads import slab_case


def ours(case):
    coarse = align_intensities(case.epi, case.head.brain)
    return refine_on_boundary(coarse, case.epi, case.head.brain, case.head.rim, (1,)).chain


def plain_ants(case):
    """ANTsPy's default rigid stage on the same masked images."""
    levels = {"aff_shrink_factors": (6, 4, 2, 1), "aff_smoothing_sigmas": (3, 2, 1, 0)}
    return register(case.epi, case.head.brain, "rigid", iterations=(2100, 1200, 1200, 10), **levels)


def main(count):
    import_ants()
    for distortion_mm, target_mm in ((0, 0.2), (2, 0.4)):
        results = {ours: [], plain_ants: []}
        for seed, name in enumerate(["sub-0002", "sub-0003"] * count, 100 * (1 + distortion_mm)):
            rng = np.random.default_rng(seed)
            pose = {
                "position_mm": tuple(rng.uniform([-20, -30, 0], [20, 30, 35])),
                "tilt_degrees": tuple(rng.uniform(-45, 45, 3)),
            }
            case = slab_case(DATA, name, seed, 10, 10, distortion_mm, **pose)
            for method, rows in results.items():
                chain, cost = time_call(method, case)
                rows.append((case.error_mm(chain), cost.cpu_seconds))
        print(f"{2 * count} slabs with up to {distortion_mm} mm of distortion")
        for method, summary in product(results, (np.median, np.max)):
            label = f"  {method.__name__}, {summary.__name__} error over slabs"
            errors = np.array(results[method])[:, 0]
            report(label, summary(errors), at_most=target_mm, unit=" mm")
        for method, rows in results.items():
            report(f"  {method.__name__}, CPU time per slab", np.mean(rows, axis=0)[1], unit=" s")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 2)
