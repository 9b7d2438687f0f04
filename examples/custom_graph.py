"""A graph of your own: two laminarflow interfaces, and a node that you write.

    python custom_graph.py RIM SERIES OUT_DIR [PLUGIN]

It writes OUT_DIR/amplitude.tsv, the size of each layer's fluctuations in percent of its mean.
SERIES must be realigned, and RIM must overlay it. PLUGIN may be SLURM or SLURMGraph.
"""

import sys
from pathlib import Path

from nipype import Function, Node, Workflow

from laminarflow.api import Execution, ExtractDepthTables, ModelDepth, run_workflow


def write_amplitudes(tables, out_file):
    # Nipype runs this function alone, perhaps on another machine, so it has its own imports.
    from laminarflow.api import read_timeseries, write_table

    courses = read_timeseries(tables[0])
    percent = 100 * courses.std() / courses.mean()
    return str(write_table(out_file, percent.rename_axis("layer").reset_index(name="percent")))


def build(rim, series, out_dir):
    depth = Node(ModelDepth(rim=rim, reference=series), "depth", mem_gb=1)
    extract = Node(
        ExtractDepthTables(series=[series], run_entities=[{"run": "1"}], n_layers=3), "extract"
    )
    amplitudes = Node(Function(function=write_amplitudes), "amplitudes", overwrite=True)
    amplitudes.inputs.out_file = str(out_dir / "amplitude.tsv")

    workflow = Workflow("custom")
    workflow.connect(depth, "depth_model", extract, "depth_model")
    workflow.connect(extract, "tables", amplitudes, "tables")
    return workflow


if __name__ == "__main__":  # worker processes import this file
    rim, series, out_dir = (Path(word).resolve() for word in sys.argv[1:4])
    run_workflow(build(rim, series, out_dir), out_dir / "work", Execution(*sys.argv[4:]))
