"""Simulated readers, to measure what the choice of a region does to the responses found in it.

All the searched cortex responds alike, so the true profile is that of the whole sheet. Voxels get
real noise, which grows towards the surface as the response does.
"""

import warnings
from functools import cache

import numpy as np
import pandas as pd

from laminarflow.analyses.profile.fit import fit_profiles
from laminarflow.depth.extraction.projection import model_from_rim
from laminarflow.depth.extraction.tables import extract_depth_table
from laminarflow.functional.smoothing import Smoother
from laminarflow.io.grids import Image
from laminarflow.io.images import write_image
from laminarflow.regions.functional.choice import Cortex, choose_planned_region
from laminarflow.regions.functional.plan import plan_region
from laminarflow.regions.surface.cortex import CortexSource
from laminarflow.simulate.responses import Responder
from laminarflow.stats.design import build_design
from laminarflow.stats.glm_maps import fit_task_maps
from laminarflow.study.functional_regions import FunctionalRegionSettings
from support.cortices import centred_grid, domes_and_saddles
from support.task_runs import blocks, nuisance

SIZES = {"word": 1.0, "pseudoword": 1.0, "falsefont": 0.6}
EVEN = ["word > threshold", "pseudoword > threshold"]
LOPSIDED = [*EVEN, "falsefont <= word"]
N_RUNS, N_VOLUMES, TR = 3, 105, 2.0
NOISE_PERCENT = 3.0  # in the deep layer; twice that at the surface and in CSF
CHOICES = {
    "published": {"preset": "sharoh2019"},
    "same runs, whole columns": {"chosen_on": "same-runs"},
    "other runs, single voxels": {"whole_columns": False},
    "default": {},
}


@cache
def sheet():
    rim, grid = domes_and_saddles().rim, centred_grid((20, 20, 12), 0.8)
    return Cortex(model_from_rim(rim, grid), np.ones(grid.shape, bool), CortexSource(rim, grid))


def scan_reader(folder, noise, rng, size):
    """Write a person's runs; return them as images and files, and their design."""
    model, who = sheet().model, Responder.draw(rng, 3)
    shares = model.fractions_image(3).data
    spread = NOISE_PERCENT * shares @ [1, 1, 1.5, 2, 2]
    runs, events = [], []
    for _ in range(N_RUNS):
        table = blocks(list(SIZES), N_VOLUMES, TR, rng=rng)
        sizes = size * table["trial_type"].map(SIZES).to_numpy()[:, None]
        response = who.respond(rng, table["onset"], 16.0, TR * np.arange(N_VOLUMES), sizes)
        drawn = noise.draw(rng, spread.size, N_VOLUMES, n_depths=1).reshape(*spread.shape, -1)
        percent = shares[..., 1:4] @ response.T + spread[..., None] * drawn
        runs.append(Image((1000 + 10 * percent).astype(np.float32), model.grid.affine))
        events.append(table)
    paths = [write_image(folder / f"{k}.nii", run, TR) for k, run in enumerate(runs)]
    return runs, paths, build_design(events, [nuisance(N_VOLUMES, TR)] * N_RUNS, "time")


def measure_readers(folder, noise, rng, n_people, size, variants, method="mean"):
    """Each person's profiles in the whole sheet (roi "truth") and in each variant's region."""
    cortex, found = sheet(), []
    brain = Image(cortex.usable, cortex.model.grid.affine)
    plans = {
        name: plan_region(FunctionalRegionSettings(**settings), {}, [SIZES] * N_RUNS)
        for name, settings in variants.items()
    }
    contrasts, smoother = next(iter(plans.values())).maps, Smoother(brain.data, [0.8] * 3, 1.0)
    for person in range(n_people):
        runs, paths, design = scan_reader(folder, noise, rng, size)
        maps = fit_task_maps(paths, design, contrasts, brain, "ar1", smoother, brain.data)
        with warnings.catch_warnings(action="ignore"):
            chosen = {k: choose_planned_region(k, p, maps, cortex).masks for k, p in plans.items()}
            tables = []
            for k, run in enumerate(runs):
                masks = {name: own[k % len(own)] for name, own in chosen.items()}
                masks["truth"] = brain.data
                tables.append(extract_depth_table(run, cortex.model, masks, method=method))
            found.append(fit_profiles(tables, design).assign(person=person))
    return pd.concat(found, ignore_index=True)


def excess(profiles, contrast="word"):
    """Each person's estimate minus the whole sheet's, with columns (roi, depth)."""
    own = profiles[profiles["contrast"] == contrast]
    wide = own.pivot(index="person", columns=["roi", "depth"], values="percent_change")
    return wide.drop(columns="truth", level="roi").sub(wide["truth"], level="depth"), wide["truth"]
