"""The vaso-trials study (Finn et al. 2019): trial averages of VASO and BOLD by depth."""

from nipype import IdentityInterface, Node, Workflow

from laminarflow.analyses.trials import TrialClock, points_in
from laminarflow.analyses.trials_summary import TrialQuestions, layer_bins
from laminarflow.errors import InputError, warn
from laminarflow.interfaces.vaso_group import CompareTrials
from laminarflow.interfaces.vaso_trials import AverageTrials, MapTrials
from laminarflow.io.events import require_conditions
from laminarflow.io.outputs import ParticipantOutputs
from laminarflow.io.participants import Participant
from laminarflow.study.schema import StudyFile
from laminarflow.workflows.depth import init_depth_tables_wf
from laminarflow.workflows.registry import StudyGraph
from laminarflow.workflows.vaso import init_vaso_motion_wf, merge_split_runs, vaso_source

_INPUTS = ["series", "nulled", "vaso_layout", "nuisance", "events"]
_INPUTS += ["depth_model", "regions", "t1epi"]


def _clock(participant: Participant, study: StudyFile) -> TrialClock:
    settings = study.vaso_trials
    pair_tr = vaso_source(participant.runs[0], study).timing.pair_tr
    step = settings.time_step or max(round(pair_tr, 1), 0.1)
    return TrialClock(settings.window, step, settings.baseline, settings.event_time)


def _questions(study: StudyFile) -> TrialQuestions:
    settings = study.vaso_trials
    return TrialQuestions(settings.periods, settings.contrasts, settings.gap)


def _check_trials(participant: Participant, study: StudyFile) -> None:
    settings, name = study.vaso_trials, f"sub-{participant.label}"
    in_run = {run.name: set(run.events["trial_type"]) for run in participant.runs}
    own = set().union(*in_run.values())
    wanted = [*settings.trial_types, *(x for pair in settings.contrasts.values() for x in pair)]
    if own and not own.issuperset(wanted):
        require_conditions(wanted, sorted(participant.dataset_conditions()), "[vaso_trials]")
    trials = own & set(settings.trial_types or own)
    if not trials:
        raise InputError(name, "has no trials", "Add _events.tsv files, or events under [input]")
    for run in (run for run, types in in_run.items() if not types & trials):
        warn(f"{run} has no trials, and adds only to the reference and T1-EPI.")
    for contrast, (a, b) in _questions(study).contrasts_among(trials).items():
        if not settings.equalise_runs and any((a in x) != (b in x) for x in in_run.values()):
            warn(
                f"{name}: the two trial types of '{contrast}' do not share all their runs, so a "
                "difference between runs counts as an effect. Set equalise_runs = true.",
                severe=True,
            )


def _check_baseline(participant: Participant, study: StudyFile) -> None:
    clock, types = _clock(participant, study), study.vaso_trials.trial_types
    restless: set[float] = set()
    for events in (run.events for run in participant.runs):
        trials = events[events["trial_type"].isin(types)] if types else events
        restless.update(clock.restless_baseline(trials))
    if restless:
        warn(
            f"The baseline at {', '.join(f'{time:g}' for time in sorted(restless))} s lies in the "
            "response to a trial, which shifts every trial type's values. Set window, baseline "
            "and periods under [vaso_trials] to fit the design.",
            severe=True,
        )


def check(participant: Participant, study: StudyFile) -> None:
    """Refuse settings that cannot work with this participant's trials and layers."""
    settings = study.vaso_trials
    _check_trials(participant, study)
    times = _clock(participant, study).times
    for name, span in [*settings.periods.items(), *(("baseline", x) for x in settings.baseline)]:
        points_in(times, span, f"'{name}'")
    _check_baseline(participant, study)
    if not participant.supplied.layers:
        layer_bins(study.depth.n_layers, settings.gap)
    elif settings.select_radius_mm:
        cause = "cannot choose among drawn layers, which are a region already"
        raise InputError("[vaso_trials] select_radius_mm", cause, "Remove it, or supply a rim")
    if study.depth.devein:
        cause = "models the drainage of BOLD, and would distort VASO"
        raise InputError("[depth] devein", cause, "Set it to false for this study")
    if study.preprocessing.retroicor and any(run.physio for run in participant.runs):
        warn("RETROICOR takes its phases at the not-nulled volumes; the nulled keep their noise.")


def init_vaso_trials_wf(participant: Participant, study: StudyFile) -> Workflow:
    """Map the responses, settle the regions, sample both contrasts by depth, and average trials."""
    settings = study.vaso_trials
    shared = {
        "entities": participant.entities,
        "trial_types": settings.trial_types,
        "clock": _clock(participant, study),
        "questions": _questions(study),
        "interpolation": settings.interpolation,
    }
    n_types = len({name for run in participant.runs for name in run.events["trial_type"]})
    n_volumes = 40 + 6 * n_types * (len(settings.periods) + 1) + 12 * settings.map_upsample**3
    volume_gb = max(run.grid.n_voxels for run in participant.runs) * 4 / 2**30

    inputnode = Node(IdentityInterface(_INPUTS), "inputnode")
    maps = Node(
        MapTrials(
            fwhm_mm=settings.smoothing_fwhm_mm,
            upsample=settings.map_upsample,
            n_layers=study.depth.n_layers,
            **shared,
        ),
        name="maps",
        mem_gb=n_volumes * volume_gb,
    )
    if settings.select_radius_mm:
        maps.inputs.select_radius_mm = settings.select_radius_mm
    bold, nulled = (
        init_depth_tables_wf(participant, study.depth, desc, name=desc)
        for desc in ("notnulled", "nulled")
    )
    average = Node(
        AverageTrials(
            run_names=[run.name for run in participant.runs],
            division=settings.division,
            equalise_runs=settings.equalise_runs,
            **shared,
        ),
        name="average",
    )

    trials = [("vaso_layout", "layouts"), ("nuisance", "nuisance"), ("events", "events")]
    workflow = Workflow("vaso_trials")
    workflow.connect([
        (inputnode, maps, [*trials, ("series", "series"), ("nulled", "nulled"), ("t1epi", "t1epi"),
                           ("depth_model", "depth_model"), ("regions", "regions")]),
        (inputnode, bold, [("series", "inputnode.series"),
                           ("depth_model", "inputnode.depth_model")]),
        (inputnode, nulled, [("nulled", "inputnode.series"),
                             ("depth_model", "inputnode.depth_model")]),
        (maps, bold, [("regions", "inputnode.regions")]),
        (maps, nulled, [("regions", "inputnode.regions")]),
        (inputnode, average, trials),
        (bold, average, [("outputnode.tables", "tables")]),
        (nulled, average, [("outputnode.tables", "nulled_tables")]),
    ])  # fmt: skip
    return workflow


def init_vaso_trials_group_wf(participants: list[ParticipantOutputs], study: StudyFile) -> Workflow:
    """Test the participants' trial averages."""
    compare = CompareTrials(
        labels=[outputs.label for outputs in participants],
        averages=[outputs.file("trial_averages") for outputs in participants],
        regions=[outputs.file("trial_regions") for outputs in participants],
        questions=_questions(study),
        n_draws=study.vaso_trials.n_bootstrap,
        seed=study.seed,
    )
    workflow = Workflow("vaso_trials_group")
    workflow.add_nodes([Node(compare, "compare")])
    return workflow


STUDY = StudyGraph(
    participant=init_vaso_trials_wf,
    group=init_vaso_trials_group_wf,
    check=check,
    motion=init_vaso_motion_wf,
    regroup=merge_split_runs,
)
