"""False-positive rates of the gPPI group tests, with task responses and shared noise."""

import sys
from pathlib import Path

import numpy as np

from measure import report

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from support import gppi_simulations as simulations

N_PARTICIPANTS = 1500
RESPONSES = {
    "weak responses": {"strength": 1},
    "strong responses": {"strength": 6},
    "responses with an onset transient": {"strength": 3, "transient": 0.8},
}


def main():
    rng = np.random.default_rng(0)
    for flexible in (True, False):
        count = N_PARTICIPANTS if flexible else N_PARTICIPANTS // 3
        models = simulations.models(rng, simulations.block_schedule, count, flexible=flexible)
        for name, shape in RESPONSES.items():
            effects = simulations.pair_effects(rng, models, simulations.block_pair, **shape)
            rate = 100 * simulations.rejection_rate(rng, effects)
            if flexible:
                report(f"Group test, {name}", rate, at_least=3, at_most=7, unit="%")
            else:
                report(f"The same with the published model, {name}", rate, unit="%")
    models = simulations.models(rng, simulations.rapid_schedule, N_PARTICIPANTS, deconvolve=True)
    effects = simulations.pair_effects(rng, models, simulations.neural_pair)
    rate = 100 * simulations.rejection_rate(rng, effects)
    report("Group test, rapid events deconvolved", rate, at_least=3, at_most=7, unit="%")
    maps = simulations.null_maps(rng, simulations.models(rng, simulations.block_schedule, 1000))
    rate = 100 * simulations.false_cluster_rate(rng, maps, n_groups=2000)
    report("Groups with a false cluster", rate, at_most=5, unit="%")


if __name__ == "__main__":
    main()
