"""What a cluster job runs: ``python -m laminarflow.workflows.node_job NODES.pklz``."""

import logging
import sys
import traceback
from pathlib import Path

from nipype.utils.filemanip import loadpkl

from laminarflow.workflows.failures import leave_failure


def quieten_nipype() -> None:
    """Progress and failures are reported in the user's terms instead."""
    for name in ("workflow", "interface", "utils"):
        logging.getLogger(f"nipype.{name}").setLevel(logging.CRITICAL)


def done_marker(nodes_file: Path) -> Path:
    return nodes_file.with_suffix(".done")


def main(nodes_file: Path) -> int:
    quieten_nipype()
    for node in loadpkl(nodes_file):
        try:
            node.run()
        except Exception:
            leave_failure(node, traceback=traceback.format_exc())
            raise
    done_marker(nodes_file).touch()
    return 0


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1])))
