"""Regions chosen by rule from a participant's t maps, as a step for any study with a task."""

from collections.abc import Collection, Mapping

from nipype import Node

from laminarflow.analyses.functional_region import parse_rule
from laminarflow.errors import InputError, did_you_mean
from laminarflow.interfaces.functional_regions import ChooseFunctionalRegions
from laminarflow.io.participants import Participant
from laminarflow.regions.masks import DEFAULT_REGION
from laminarflow.study.functional_regions import FunctionalRegionSettings
from laminarflow.study.profile import TaskModelSettings
from laminarflow.study.regions import analysed_regions
from laminarflow.study.schema import StudyFile

Definitions = Mapping[str, FunctionalRegionSettings]

FUNCTIONAL_REGION_INPUTS = (
    *("series", "events", "nuisance"),
    *("reference", "brain_mask", "depth", "regions"),
)
"""The shared stages' outputs that the node takes, under the same names."""


def functional_regions_node(
    participant: Participant,
    study: StudyFile,
    definitions: Definitions,
    model: TaskModelSettings,
    study_name: str,
) -> Node:
    """Build the node whose ``regions`` output takes the place of the shared stage's."""
    step = ChooseFunctionalRegions(
        entities=participant.entities,
        study=study_name,
        model=model,
        definitions=dict(definitions),
        replaced=_replaced(definitions, study),
    )
    n_maps = 2 * len({name for run in participant.runs for name in run.events["trial_type"]}) + 12
    mem_gb = 0.2 + 4 * n_maps * participant.runs[0].grid.n_voxels / 2**30
    return Node(step, name="functional_regions", mem_gb=mem_gb)


def region_names(definitions: Definitions, study: StudyFile) -> list[str]:
    """Return the regions that get depth time courses, the functional ones first."""
    replaced = _replaced(definitions, study)
    return [
        *definitions,
        *(name for name in analysed_regions(study.regions) if name not in replaced),
    ]


def check_bounds(definitions: Definitions, study: StudyFile, section: str) -> None:
    """Refuse a bound that is no analysed region, and a name that another region keeps."""
    anatomical = analysed_regions(study.regions)
    for name, rule in definitions.items():
        source = f"[{section}.functional_regions.{name}]"
        if rule.within in study.regions and rule.within not in anatomical:
            remedy = "Remove that line: the functional region takes its place in any case"
            raise InputError(
                source, f"lies within {rule.within}, which has analyse = false", remedy
            )
        if rule.within is not None and rule.within not in anatomical:
            cause = f"lies within the unknown region '{rule.within}'"
            raise InputError(source, cause, did_you_mean(rule.within, anatomical))
        if name in anatomical and name not in _replaced(definitions, study):
            raise InputError(source, "has the name of another region", "Rename one of them")


def check_rules(definitions: Definitions, t_maps: Collection[str], section: str) -> None:
    """Refuse a rule that is malformed or names an unknown t map."""
    for name, rule in definitions.items():
        for text in (*rule.rules, *rule.composition):
            parse_rule(text, t_maps, f"[{section}.functional_regions.{name}]")


def _replaced(definitions: Definitions, study: StudyFile) -> list[str]:
    bounds = [rule.within for rule in definitions.values() if rule.within]
    return [*bounds, DEFAULT_REGION] if definitions and not study.regions else bounds
