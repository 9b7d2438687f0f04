"""laminarflow segment: a brain mask and a rim from a T1-like image."""

import argparse
from pathlib import Path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("image", type=Path, metavar="T1", help="a T1w, UNI, T1 map, IR-EPI or T1-EPI image")
    add("-o", "--output", type=Path, required=True, metavar="DIR", help="output folder")


def run(args: argparse.Namespace) -> None:
    from laminarflow.anatomy.bias import correct_bias
    from laminarflow.anatomy.brain_mask import strip_skull
    from laminarflow.anatomy.contrast import as_t1_like
    from laminarflow.anatomy.cortex import find_cortex
    from laminarflow.io.images import read_image, write_image

    image, _ = as_t1_like(read_image(args.image))
    args.output.mkdir(parents=True, exist_ok=True)
    mask = strip_skull(image)
    write_image(args.output / "brainmask.nii.gz", mask)
    write_image(args.output / "rim.nii.gz", find_cortex(correct_bias(image, mask), mask))
