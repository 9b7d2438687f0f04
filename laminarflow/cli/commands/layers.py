"""laminarflow layers: depth, layers and thickness from a rim."""

import argparse
from pathlib import Path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "rim",
        type=Path,
        metavar="RIM",
        help="labels 1 (CSF side), 2 (white-matter side), 3 (grey matter) and 0 (unknown); "
        "or a FreeSurfer subject's folder, aseg or ribbon",
    )
    parser.add_argument(
        "-o", "--output", type=Path, required=True, metavar="DIR", help="output folder"
    )
    parser.add_argument(
        "--n-layers", type=int, default=3, metavar="N", help="layers; 1 is the deepest (3)"
    )
    parser.add_argument(
        "--method",
        choices=("equivolume", "equidistant"),
        default="equivolume",
        help="layers of equal volume or of equal thickness (equivolume)",
    )
    parser.add_argument(
        "--upsample", type=int, default=1, metavar="K", help="write on a K times finer grid (1)"
    )
    smoothing = parser.add_argument_group("smoothing within layers, never across a sulcus")
    smoothing.add_argument(
        "--smooth", type=Path, metavar="MAP", help="a 3D map to write as smoothed.nii.gz"
    )
    smoothing.add_argument(
        "--fwhm", type=float, default=1.0, metavar="MM", help="the Gaussian's full width (1)"
    )


def run(args: argparse.Namespace) -> None:
    import numpy as np

    from laminarflow import __version__
    from laminarflow.anatomy.freesurfer import read_rim
    from laminarflow.depth.bins import check_layer_count, layer_of
    from laminarflow.depth.solver import check_upsampling, solve_depth
    from laminarflow.errors import warn
    from laminarflow.io.files import write_json
    from laminarflow.io.grids import Image
    from laminarflow.io.images import read_image, write_image
    from laminarflow.report.depth import plot_layers
    from laminarflow.report.style import save_figure

    check_layer_count(args.n_layers)
    to_smooth = read_image(args.smooth) if args.smooth else None
    rim = read_rim(args.rim)
    check_upsampling(rim.grid, args.upsample)
    solution = solve_depth(rim, args.method)
    del rim
    args.output.mkdir(parents=True, exist_ok=True)
    thickness = float(np.median(solution.thickness[solution.solved]))
    sidecar = {
        "GeneratedBy": f"laminarflow {__version__}",
        "Sources": [args.rim],
        "Parameters": {key: getattr(args, key) for key in ("n_layers", "method", "upsample")},
        "VoxelsLeftOut": solution.n_left_out,
        "MedianThickness": round(thickness, 3),
    }

    def write(name: str, image: Image, **more: object) -> None:
        write_image(args.output / f"{name}.nii.gz", image)
        write_json(args.output / f"{name}.json", {**sidecar, **more})

    write("layers", solution.layers_image(args.n_layers, args.upsample))
    write("thickness", solution.thickness_image(args.upsample), Units="mm")
    write("depth", solution.depth_image(args.upsample))
    if to_smooth:
        from laminarflow.depth.smoothing import smooth_within_layers

        depth = solution.depth_image(args.upsample)
        smoothed = smooth_within_layers(to_smooth, depth, args.n_layers, args.fwhm)
        write("smoothed", smoothed, Sources=[args.rim, args.smooth], FWHM=args.fwhm)

    depth, thickness_map = solution.fullest_slice(args.upsample)
    figure = plot_layers(depth, thickness_map, args.n_layers)
    save_figure(figure, args.output / "layers.png", for_print=False)

    layers = layer_of(solution.drawn_depths(args.upsample), args.n_layers)
    counts = np.bincount(layers, minlength=args.n_layers + 1)[1:]
    if not counts.all():
        empty = ", ".join(str(k + 1) for k in np.flatnonzero(counts == 0))
        warn(f"Layer {empty} has no voxels. Ask for fewer layers, or add --upsample.")
    print(f"{counts.sum():,} cortical voxels, with a median thickness of {thickness:.2f} mm.")
    print(f"Voxels per layer, deepest first: {' '.join(map(str, counts))}")
    if solution.n_parted:
        print(f"Touching banks of sulci were parted at {solution.n_parted:,} voxel faces.")
    print(f"depth.nii.gz, layers.nii.gz, thickness.nii.gz and layers.png are in {args.output}.")
