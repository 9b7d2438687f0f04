"""What reruns after a change, and what the group level accepts."""

import os
import shutil

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from laminarflow import versions
from support.small_study import arguments, copy_study, manifest, numbers, stages_rerun, step_times


@pytest.fixture
def study(small_study, tmp_path, run_cli):
    class Study:
        bids, out = copy_study(small_study, tmp_path / "bids"), tmp_path / "out [é]"
        file = bids / "code" / "study.toml"

        def run(self, level="participant", *more):
            return run_cli(*arguments(self.bids, self.out, level, "--plugin", "Linear", *more))

        def rerun(self, label="01"):
            """The stages that run again."""
            before = step_times(self.out)
            result = self.run("participant", "--participant-label", label)
            assert result.code == 0, result.err
            return {name.partition("/")[2] for name in stages_rerun(self.out, before)}

        def add_settings(self, text):
            self.file.write_text(f"{self.file.read_text()}\n{text}\n")

    return Study()


def test_a_change_reruns_what_depends_on_it_and_nothing_else(study, monkeypatch):
    assert study.rerun() >= {"motion", "depth", "profile", "publish"}
    first = numbers(study.out, "sub-01")
    series = next(study.bids.glob("sub-01/func/*_bold.nii.gz"))
    os.utime(series)
    assert study.rerun() == set()

    # Same size and time stamp, other content.
    events = next(study.bids.glob("sub-01/func/*_events.tsv"))
    stamp, text = events.stat(), events.read_text()
    events.write_text(text.replace("44", "46"))
    os.utime(events, ns=(stamp.st_atime_ns, stamp.st_mtime_ns))
    assert "events.write: changed" in study.run("participant", "--dry-run").out
    assert study.rerun() == {"events", "profile", "publish"}
    events.write_text(text)
    assert study.rerun() and numbers(study.out, "sub-01") == first

    study.add_settings("[preprocessing]\nmotion_terms = 0")
    assert study.rerun() == {"confounds", "profile", "publish"}

    rim_file = next(study.bids.glob("derivatives/truth/sub-01/anat/*rim*.nii.gz"))
    rim = nib.load(rim_file)
    corrected = np.asarray(rim.dataobj).copy()
    corrected[: corrected.shape[0] // 2] = 0
    nib.save(nib.Nifti1Image(corrected, rim.affine), rim_file)
    after_edit = study.rerun()
    assert {"depth", "profile"} <= after_edit and "motion" not in after_edit

    monkeypatch.setattr(versions, "__version__", "99.0")
    versions.code_digest.cache_clear()
    try:
        assert study.rerun() >= {"motion", "depth", "profile"}
    finally:
        monkeypatch.undo()
        versions.code_digest.cache_clear()


def test_a_steps_key_follows_the_code_that_it_imports(monkeypatch):
    modules = ["laminarflow.interfaces.stages.motion", "laminarflow.interfaces.stages.events"]
    before = [versions.code_digest(module) for module in modules]
    source = versions._source
    edited = "laminarflow.functional.motion.alignment"
    monkeypatch.setattr(versions, "_source", lambda name: source(name) + "#" * (name == edited))
    after = [versions.code_digest.__wrapped__(module) for module in modules]
    assert [a != b for a, b in zip(before, after, strict=True)] == [True, False]


def test_the_group_takes_only_whole_and_current_participants(study, small_results):
    assert "participant level first" in study.run("group").err
    held_back = shutil.move(study.bids / "sub-03", study.bids.parent)
    assert study.run().code == study.run("group").code == 0

    shutil.move(held_back, study.bids)
    assert "sub-03 is left out" in study.run("group").err
    before = step_times(study.out)
    assert study.run().code == study.run("group").code == 0
    assert {name.split("/")[0] for name in stages_rerun(study.out, before)} == {"sub_03", "group"}
    assert numbers(study.out, "group") == numbers(small_results, "group")

    # Its derivatives stay in the output folder, but it has left the dataset.
    shutil.rmtree(study.bids / "sub-03")
    assert study.run("group").code == 0
    assert set(pd.read_csv(next(study.out.glob("group/profile/*tests*.tsv")), sep="\t")["n"]) == {2}

    study.add_settings("[slurm]\npartition = 'long'")
    assert study.run("group").code == 0
    study.add_settings("[depth]\nn_layers = 4")
    study.rerun("01")
    refused = study.run("group")
    assert refused.code == 2
    assert "sub-02: was processed with other settings (depth.n_layers was 3, is 4)" in refused.err

    study.rerun("02")
    events = next(study.bids.glob("sub-02/func/*_events.tsv"))
    events.write_text(events.read_text().replace("44", "46"))
    assert f"other input (bids:raw:sub-02/func/{events.name}" in study.run("group").err


def test_results_are_restored_and_hand_edits_kept_without_a_cache(study):
    assert study.run("participant", "--participant-label", "01", "--clean-work").code == 0
    assert not step_times(study.out)
    assert study.rerun() == set()

    published = numbers(study.out, "sub-01")
    table = next(f["Path"] for f in manifest(study.out, "sub-01")["Files"] if f["Role"] == "tables")
    (study.out / table).write_text("my edit")
    study.rerun()
    assert numbers(study.out, "sub-01") == published
    assert (study.out / table).read_text() != "my edit"
    assert (study.out / "superseded" / table).read_text() == "my edit"


def test_a_series_is_stored_once_and_an_edit_to_it_does_not_spoil_the_cache(study):
    study.rerun()
    published = numbers(study.out, "sub-01")
    files = manifest(study.out, "sub-01")["Files"]
    series = study.out / next(f["Path"] for f in files if f["Role"] == "series")
    assert any(series.samefile(path) for path in (study.out / "work").rglob("bold.nii.gz"))

    original, image = series.read_bytes(), nib.load(series)
    nib.Nifti1Image(image.get_fdata()[..., ::-1], image.affine, image.header).to_filename(series)
    edited = series.read_bytes()
    study.rerun()
    assert series.read_bytes() == original
    assert numbers(study.out, "sub-01") == published
    assert (study.out / "superseded" / series.relative_to(study.out)).read_bytes() == edited
