"""A demo whose group report is drawn in full, and whose participants' reports are not."""

from laminarflow.cli.commands.simulate import simulation_of
from support.plain_demo import blank_figures


def analyse_simulation(run_cli, folder, study):
    """Run both levels on `folder/bids` as `laminarflow demo` does, and return the truth table."""
    bids, out = folder / "bids", folder / "out"
    options = ["--study", bids / "code" / "study.toml", "--plugin", "Linear"]
    with blank_figures():
        result = run_cli(bids, out, "participant", *options)
    assert result.code == 0, result.err
    result = run_cli(bids, out, "group", *options)
    assert result.code == 0, result.err
    return simulation_of(study).compare_with_truth(bids, out)
