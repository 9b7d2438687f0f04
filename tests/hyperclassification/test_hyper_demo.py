import pytest

from laminarflow.io.tables import read_table
from support.product_checks import check_demo


@pytest.mark.slow
def test_the_demo_shows_chance_then_a_gain_and_chance_in_three_controls(tmp_path, run_cli):
    arguments = ["--study", "hyperclassification", "--seed", 1, "--nprocs", 1]
    result = run_cli("demo", tmp_path, *arguments)
    assert result.code == 0, result.err
    assert read_table(tmp_path / "truth.tsv")["ok"].all()

    group = tmp_path / "out" / "group" / "hyperclassification"
    table = read_table(group / "desc-hyperGroup_accuracy.tsv").set_index(["region", "analysis"])
    accuracy = table["accuracy"]
    at_chance = [accuracy["overlap", name] for name in ("between", "shuffled", "surrogate")]
    assert [*at_chance, accuracy["frontal", "hyper"]] == pytest.approx([0.25] * 4, abs=0.08)
    for region in ("overlap", "overlap_depth1", "overlap_depth2"):
        assert accuracy[region, "hyper"] > accuracy["overlap", "between"] + 0.15
        assert table.loc[(region, "hyper"), "p"] <= 0.05
    assert ("overlap_depth1", "between") not in table.index  # native voxels do not correspond
    folds = read_table(group / "desc-hyperFolds_accuracy.tsv")
    assert set(folds["chosen_from"]) == {"other pairs"}
    for measure in ("Isc", "Searchlight"):
        assert (len(list(group.glob(f"*stat-q_desc-hyper{measure}_statmap.nii.gz")))) == 1
    check_demo(tmp_path, "hyperclassification")
