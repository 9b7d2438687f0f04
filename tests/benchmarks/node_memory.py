"""What each node would ask SLURM for, beside the peak that a finished run measured.

python node_memory.py BIDS_DIR OUT_DIR STUDY_FILE
"""

import sys
from pathlib import Path

from laminarflow.io.outputs import read_manifest
from laminarflow.workflows.graphs import walk
from laminarflow.workflows.resources import assign_resources, request_of
from laminarflow.workflows.run import make_job, make_plan
from measure import report


def report_estimates(bids, out, study):
    job, ratios = make_job(bids, out, study, None, [], None), []
    for level in ("participant", "group")[: 1 + bool(read_manifest(out, "group"))]:
        task = make_plan(job, level, dry_run=True).tasks[0]
        assign_resources(task.workflow, 2)
        nodes = {name.replace(".", "/"): node for name, node in walk(task.workflow)}
        for cost in read_manifest(out, task.owner)["Costs"]:
            node, peak = nodes[cost["Node"]], cost["PeakGB"]
            if not node.run_without_submitting:
                asked = request_of(node, 0).memory_gb
                ratios.append(asked / peak)
                measured = f"{cost['Seconds']:6.1f} s {peak:5.2f} GB"
                print(f"  {cost['Node']:<45}{measured}, asked {asked:5.2f} ({ratios[-1]:.2f})")
    report("smallest memory estimate over its peak", min(ratios), at_least=1)
    report("largest memory estimate over its peak", max(ratios), at_most=2)


if __name__ == "__main__":
    report_estimates(*(Path(word).resolve() for word in sys.argv[1:]))
