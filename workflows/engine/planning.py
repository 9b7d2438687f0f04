"""Building every graph of a job, and with that checking its input, before any work starts."""

import re
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from nipype import Workflow

from laminarflow.anatomy.sources import describe_scans
from laminarflow.errors import Findings, InputError, LaminarflowError, collect_warnings, warn
from laminarflow.functional.denoising.cautions import warn_of_denoising
from laminarflow.functional.series.kinds import contrast_difference, contrast_of
from laminarflow.functional.series.openings import find_copies
from laminarflow.io.bids.accounting import UNUSED, account_for
from laminarflow.io.bids.names import build_name, split_name
from laminarflow.io.bids.participants import Participant, Run
from laminarflow.io.derivatives.outputs import GROUP, ParticipantOutputs, read_manifest
from laminarflow.quality.participants import find_outliers, review_participants
from laminarflow.report.tables import review_cells
from laminarflow.study.loading import load_study
from laminarflow.study.schema import section_of
from laminarflow.workflows.engine.fingerprint import (
    altered_outputs,
    changed_settings,
    external_files,
    fingerprint,
)
from laminarflow.workflows.engine.job import Job, PlannedGraph
from laminarflow.workflows.engine.nipype_internals import renamed
from laminarflow.workflows.participant import init_participant_wf
from laminarflow.workflows.registry import study_graph
from laminarflow.workflows.run_choice import check_runs, choose_runs
from laminarflow.workflows.stages.common_space import common_template

_RERUN = "Run the participant level again, or leave them out with --participant-label"


@dataclass
class Plan:
    """The graphs that can run, and by owner why the others cannot.

    `found` lists the runs of those who cannot, if it got that far.
    """

    tasks: list[PlannedGraph] = field(default_factory=list)
    participants: dict[str, Participant] = field(default_factory=dict)
    failures: dict[str, str] = field(default_factory=dict)
    found: dict[str, list[list[str]]] = field(default_factory=dict)


def plan_participants(job: Job) -> Plan:
    """A graph for each participant; one participant's bad file does not stop the others."""
    plan = Plan()
    for label in job.dataset.layout.labels:
        owner = f"sub-{label}"
        participant = None
        try:
            with collect_warnings() as notes:
                participant = job.dataset.participant(label)
                if participant.runs:
                    participant = choose_runs(participant, job.study)
                    workflow = _checked_graph(participant, job)
        except LaminarflowError as error:
            plan.failures[owner] = str(error)
            if participant and participant.reference is not None:
                plan.found[owner] = _overview(job, participant, None)
            continue
        if participant.runs:
            plan.participants[owner] = participant
            overview = _overview(job, participant, workflow)
            notes = _about_used_files(notes, participant, overview)
            task = PlannedGraph(job, owner, workflow, overview, notes, _files(participant))
            task.template = participant.supplied.template
            plan.tasks.append(task)
        elif job.labels:
            plan.failures[owner] = str(_no_runs(job, owner, participant))
        else:
            warn(f"{owner} has no functional run to analyse, and is left out.")
    if not plan.tasks and not plan.failures:
        raise _no_runs(job, "", participant)
    return plan


def _checked_graph(participant: Participant, job: Job) -> Workflow:
    findings = Findings()
    with findings.check():
        check_runs(participant, job.study)
    with findings.check():
        workflow = init_participant_wf(participant, job.study, job.stages)
    findings.raise_any()
    return workflow


def plan_group(job: Job) -> Plan:
    """The group's graph, from the participants whose results are whole and current."""
    with collect_warnings() as notes:
        plan = plan_participants(job)
        manifests = _current_manifests(job, plan)
        _warn_about_participants(plan, manifests)
        runs = [run for owner in manifests for run in plan.participants[owner].runs]
        warn_of_denoising(runs, job.study, in_group=True)
        template = common_template(job, manifests)
        workflow = Workflow(GROUP)
        for name in job.study.study:
            outputs = [
                ParticipantOutputs(plan.participants[owner], job.out_dir, manifest, name)
                for owner, manifest in manifests.items()
            ]
            stage = study_graph(name).group(outputs, job.study.for_study(name))
            workflow.add_nodes([renamed(stage, section_of(name))])
    overview = [["participant", "runs", "warnings"]] + [
        [owner, str(len(plan.participants[owner].runs)), str(len(manifest["Warnings"]))]
        for owner, manifest in manifests.items()
    ]
    first = next(iter(manifests.values()))
    methods = {"methods": first["Methods"], "references": first["References"]}
    review = review_participants(outputs, job.study.study)
    cells = review_cells(review, find_outliers(review))
    return Plan([PlannedGraph(job, GROUP, workflow, overview, notes, (), methods, template, cells)])


def _current_manifests(job: Job, plan: Plan) -> dict[str, dict[str, Any]]:
    for owner, reason in plan.failures.items():
        warn(f"{owner} is left out: {reason}", severe=True)
    findings = Findings()
    manifests = {}
    for task in plan.tasks:
        with findings.check():
            manifest = read_manifest(job.out_dir, task.owner)
            if manifest is None:
                warn(f"{task.owner} is left out: it has no finished results.", severe=True)
            else:
                _refuse_outdated(task, plan.participants[task.owner], manifest)
                manifests[task.owner] = manifest
    findings.raise_any()
    if not manifests:
        reasons = "".join(f" ({owner}: {why})" for owner, why in list(plan.failures.items())[:1])
        raise InputError(
            job.out_dir, f"has no participant's results{reasons}", "Run the participant level first"
        )
    releases = {manifest["Versions"]["laminarflow"] for manifest in manifests.values()}
    if len(releases) > 1:
        raise InputError(job.out_dir, f"mixes the releases {', '.join(sorted(releases))}", _RERUN)
    return manifests


def _refuse_outdated(
    task: PlannedGraph, participant: Participant, manifest: dict[str, Any]
) -> None:
    job = task.job
    if task.fingerprint != manifest["Fingerprint"]:
        # Other code or a setting of the group level may be all that differs, and neither counts.
        if not _builds_the_same_graph(task, participant, manifest["StudyFile"]):
            changes = "; ".join(changed_settings(manifest["Settings"], job.settings)[:4])
            cause = f"was processed with other settings ({changes or 'see its manifest'})"
            raise InputError(task.owner, cause, _RERUN)
        now, then = task.inputs, manifest["Inputs"]
        changed = [uri for uri in now if now[uri] not in then.values()]
        changed += [uri for uri in then if then[uri] not in now.values()]
        if "InputFiles" not in manifest:
            changed = _beyond_the_choice_of_files(changed, task, then)
        if changed:
            cause = f"was processed from other input ({changed[0]} is new, changed or not given)"
            raise InputError(task.owner, cause, f"Give the same --derivatives. {_RERUN}")
    if altered := altered_outputs(manifest, job.out_dir, roles_only=True):
        raise InputError(job.out_dir / altered[0], "is missing or was changed", _RERUN)


def _beyond_the_choice_of_files(
    changed: list[str], task: PlannedGraph, then: dict[str, str]
) -> list[str]:
    """Earlier releases, which list no InputFiles, read other files of the very same dataset."""
    rows = {name: row for row in task.overview for name in row[1].split(", ")}

    def is_by_choice(uri: str) -> bool:
        role, _, details = rows.get(Path(uri).name, ["", "", ""])
        if uri not in then:
            return role in ("anatomy", "alignment")
        is_inherited = "/" not in uri  # a sidecar or events table at the top of the dataset
        is_left_out = role == UNUSED and "[input]" not in details and "supplied" not in details
        return uri not in task.inputs and (is_inherited or is_left_out)

    return [uri for uri in changed if not is_by_choice(uri)]


def _builds_the_same_graph(
    task: PlannedGraph, participant: Participant, written: dict[str, Any]
) -> bool:
    if written == task.job.study.as_written:
        return True
    try:
        with collect_warnings():
            earlier = load_study(written)
            same_runs = _run_choice(earlier) == _run_choice(task.job.study)
            graph = init_participant_wf(participant, earlier, task.job.stages)
            return same_runs and fingerprint(graph) == task.fingerprint
    except LaminarflowError:
        return False


def _run_choice(study: Any) -> dict[str, Any]:
    """What of ``[input]`` shapes a participant without showing in the list of its files."""
    return study.input.model_dump(include={"repetition_time", "condition_column", "events"})


def _warn_about_participants(plan: Plan, manifests: dict[str, dict[str, Any]]) -> None:
    counts = {owner: len(plan.participants[owner].runs) for owner in manifests}
    usual = max(Counter(counts.values()).items(), key=lambda item: (item[1], item[0]))[0]
    _warn_about_pooling(plan, manifests)
    for owner, manifest in manifests.items():
        if counts[owner] < usual:
            warn(f"{owner} has {counts[owner]} runs, where most participants have {usual}.")
        for message, severe in manifest["Warnings"].items():
            if severe:
                warn(f"{owner}: {message}", severe=True)


def _warn_about_pooling(plan: Plan, manifests: dict[str, dict[str, Any]]) -> None:
    """Participants, like runs, must be separate measurements of one kind."""
    runs = {owner: _reference_run(plan.participants[owner]) for owner in manifests}
    commonest = Counter(map(contrast_of, runs.values())).most_common(1)[0][0]
    typical = next(owner for owner, run in runs.items() if contrast_of(run) == commonest)
    for owner, manifest in manifests.items():
        if how := contrast_difference(runs[owner], runs[typical]):
            warn(f"The runs of {owner} differ from those of {typical} in {how}.", severe=True)
        written = sum(entry["Role"] == "series" for entry in manifest["Files"])
        if written > (today := len(plan.participants[owner].runs)):
            warn(
                f"An earlier release took {written} series of {owner} as runs, of which this one "
                f"would keep {today}. Run its participant level again.",
                severe=True,
            )
    for copy, original in find_copies([run.path for run in runs.values()]).items():
        warn(f"{copy.name} holds the same measurement as {original.name}.", severe=True)


def _reference_run(participant: Participant) -> Run:
    return participant.runs[participant.reference or 0]


def _no_runs(job: Job, owner: str, participant: Participant | None) -> InputError:
    unused = participant.unused.items() if participant else ()
    examples = [f" ({path.name} {why})" for path, why in unused if path.parent.name == "func"]
    return InputError(
        job.bids_dir / owner,
        f"has no _bold or _cbv series that the study selects{''.join(examples[:1])}",
        "Check the func/ folders, and `select` and `exclude` under [input]",
    )


def _files(participant: Participant) -> list[Path]:
    """What was read for the runs while building, which no node may name."""
    scans = [scan for run in participant.runs for scan in (*run.parts, *run.physio)]
    return [path for scan in scans for path in (scan.path, *scan.sidecars)]


def _about_used_files(
    notes: dict[str, bool], participant: Participant, overview: list[list[str]]
) -> dict[str, bool]:
    """Without what was said of the header, clock or events of a run that is then left out."""
    unused = {names.split(", ")[0] for role, names, _ in overview if role == UNUSED}
    paths = [path for path in participant.files if path.name in unused]
    used = {build_name(split_name(x.path)[0]) for run in participant.runs for x in run.parts}
    names = {build_name(split_name(path)[0]) for path in paths} - used
    openings = tuple(f"{source}:" for source in (*paths, *names))
    return {note: severe for note, severe in notes.items() if not note.startswith(openings)}


def _overview(job: Job, participant: Participant, workflow: Workflow | None) -> list[list[str]]:
    """Every file with its role. Without a graph, only some series and images have a known one."""
    anatomy = describe_scans(participant.anatomical)
    if workflow is None:
        rows = account_for(participant, anatomy, anatomy, {})
        return [row for row in rows if row[0] != UNUSED or re.search(r"_(bold|cbv)\.nii", row[1])]
    read = set(map(Path, external_files(workflow)))
    used = read | set(participant.supplied.described().values())
    passed_over = job.dataset.derivatives.unused(participant.label, used)
    return account_for(participant, read, anatomy, passed_over)
