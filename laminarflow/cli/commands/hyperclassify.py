"""``laminarflow hyperclassify``: test the actor's classifier on the observer, from tables."""

import argparse
import math
from pathlib import Path

from laminarflow.errors import InputError, warn


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("actor", metavar="ACTOR.tsv", type=Path, help="a row per sample, a column per voxel")
    add("observer", metavar="OBSERVER.tsv", type=Path, help="the same samples in the other brain")
    add(
        "--labels",
        metavar="FILE",
        type=Path,
        required=True,
        help="a row per sample: label, run and, optionally, trial",
    )
    add(
        "-o", "--output", metavar="DIR", type=Path, required=True, help="gets accuracy.tsv and more"
    )
    add(
        "--components",
        metavar="N",
        type=int,
        nargs="+",
        help="candidate component counts (default: 20 30 ... 100)",
    )
    add(
        "--prior-scales",
        metavar="S",
        type=float,
        nargs="+",
        help="candidate scales of the Laplace prior (default: 7 from 0.01 to 100)",
    )
    add(
        "--permutations",
        metavar="N",
        type=int,
        default=0,
        help="label permutations for the p values; each refits the classifiers (default: 0)",
    )
    add(
        "--control-region",
        metavar=("ACTOR.tsv", "OBSERVER.tsv"),
        type=Path,
        nargs=2,
        help="the same samples from a region that should stay at chance",
    )
    add("--no-controls", action="store_true", help="skip the shuffled and the surrogate observer")
    add("--detrend", action="store_true", help="first remove each run's own mean and linear trend")
    add(
        "--ignore", metavar="LABEL", nargs="+", default=[], help="labels to leave out, such as rest"
    )
    add(
        "--seed",
        metavar="N",
        type=int,
        default=0,
        help="for the controls and permutations (default: 0)",
    )


def run(args: argparse.Namespace) -> None:
    _check_options(args)
    import pandas as pd

    from laminarflow.analyses.hyperclassification.evaluation import hyperclassify
    from laminarflow.analyses.hyperclassification.folds import ANALYSES
    from laminarflow.analyses.hyperclassification.selection import SettingGrid
    from laminarflow.analyses.hyperclassification.tables import read_pair
    from laminarflow.io.tables import write_table
    from laminarflow.report.hyperclassification import plot_accuracy, plot_confusion
    from laminarflow.study.hyperclassification import PAPER_COMPONENTS, PAPER_PRIOR_SCALES

    pair = read_pair(args.actor, args.observer, args.labels, args.ignore, args.detrend)
    control = None
    if args.control_region:
        actor, observer = args.control_region
        control = read_pair(actor, observer, args.labels, args.ignore, args.detrend)
    if not pair.corresponding:
        warn("The tables have different numbers of columns, so the unaligned accuracy is n/a.")
    grid = SettingGrid(
        sorted(set(args.components or PAPER_COMPONENTS)),
        sorted(set(args.prior_scales or PAPER_PRIOR_SCALES)),
    )
    args.output.mkdir(parents=True, exist_ok=True)
    result = hyperclassify(pair, grid, not args.no_controls, args.permutations, args.seed)
    table = result.accuracy()
    if control:
        elsewhere = hyperclassify(control, grid, False, args.permutations, args.seed).accuracy()
        row = elsewhere[elsewhere["analysis"] == "hyper"].assign(analysis="control_region")
        table = pd.concat([table, row], ignore_index=True)
    is_main = table["analysis"].isin(ANALYSES)
    write_table(args.output / "accuracy.tsv", table[is_main])
    write_table(args.output / "controls.tsv", table[~is_main])
    write_table(args.output / "confusion.tsv", result.confusion())
    write_table(args.output / "folds.tsv", result.folds())
    plot_accuracy({"": table}, args.output / "accuracy.png")
    plot_confusion(result.confusion(), args.output / "confusion.png")
    print(table.to_string(index=False, na_rep="n/a", float_format="{:.3f}".format))
    if not args.permutations:
        print("For p values, add --permutations 100.")


def _check_options(args: argparse.Namespace) -> None:
    if min(args.components or [1]) < 1:
        raise InputError("--components", "has a count below 1", "Give counts of 1 or more")
    if not all(0 < scale < math.inf for scale in args.prior_scales or []):
        raise InputError("--prior-scales", "has a value that is no scale", "Give numbers above 0")
    for flag, value in (("--permutations", args.permutations), ("--seed", args.seed)):
        if value < 0:
            raise InputError(flag, f"is {value}", "Give 0 or more")
