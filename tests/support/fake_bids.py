"""Tiny BIDS datasets for look-up tests."""

import json

import nibabel as nib
import numpy as np


def add_image(path, shape=(4, 4, 4), tr=2.0):
    path.parent.mkdir(parents=True, exist_ok=True)
    image = nib.Nifti1Image(np.ones(shape, np.int16), np.eye(4))
    image.header["pixdim"][4] = tr
    nib.save(image, path)
    return path


def add_run(root, name, tr=2.0, **sidecar):
    """`name` is like sub-01_ses-a_task-x_run-2; keyword arguments go into its sidecar."""
    folders = [part for part in name.split("_") if part.startswith(("sub-", "ses-"))]
    path = add_image(root.joinpath(*folders, "func", f"{name}_bold.nii.gz"), (4, 4, 4, 20), tr)
    if sidecar:
        path.with_name(f"{name}_bold.json").write_text(json.dumps(sidecar))
    return path
