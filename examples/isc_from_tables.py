"""The depth analysis of Cerliani et al. (2022), from time courses that are already extracted.

    python examples/isc_from_tables.py TABLE_DIR OUT_DIR [CONDITION_A CONDITION_B]

TABLE_DIR holds sub-<label>_desc-<condition>_timeseries.tsv files with <roi>_depth<k> columns, such
as those that the dual-isc study writes. On the paper's time courses this prints its main result:
ISC in PFt is higher for intact than for scrambled actions at depths 1 to 4, most of all at depth 2.
"""

import sys
from pathlib import Path

from laminarflow.api import (
    depth_isc,
    plot_connectivity,
    plot_isc_by_depth,
    read_depth_courses,
    write_table,
)

if len(sys.argv) not in (3, 5):
    sys.exit(__doc__)
table_dir, out_dir, contrast = Path(sys.argv[1]), Path(sys.argv[2]), sys.argv[3:]

result = depth_isc(read_depth_courses(table_dir, contrast), contrast, n_shifts=5000, seed=0)
if result.contrast is None:
    sys.exit("Name the two conditions to compare.")

print("ISC, {} minus {}: depths with q < 0.05".format(*result.contrast))
for roi, depths in result.tables["isc_contrast"].groupby("roi"):
    depths = depths.set_index("depth")
    published, shifted = (depths.index[depths[q] < 0.05].tolist() for q in ("q", "q_shift"))
    peak = depths["t"].idxmax()
    print(
        f"  {roi}: {published} by the published test, {shifted} by time shifts; "
        f"peak at depth {peak}, t = {depths['t'][peak]:.2f}, BF10 = {depths['bf10'][peak]:.4g}"
    )

for name, label in (("isfc", "ISFC"), ("fc", "Within-participant connectivity")):
    print(f"{label}: pairs of depths with q < 0.05")
    between = result.tables[f"{name}_contrast"].query("roi_a != roi_b")
    for (first, second), cells in between.groupby(["roi_a", "roi_b"], sort=False):
        line = f"  {first} and {second}: {(cells['q'] < 0.05).sum()} of {len(cells)}"
        print(
            f"{line}, {(cells['q_shift'] < 0.05).sum()} by time shifts" if name == "isfc" else line
        )
    plot_connectivity(result, name, out_dir / f"{name}.png")

plot_isc_by_depth(result, out_dir / "isc.png")
for name, table in result.tables.items():
    write_table(out_dir / f"{name}.tsv", table)
