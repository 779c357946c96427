"""Ray starts a job by the shell, whose ``python`` may not be the one that Ray and the solvers are installed in."""

import os
import sys

PYTHON = '"${GRIDCOORD_PYTHON:-python}"'
SETUP_HOOK = f"{__name__}.name_this_python"
# Ray sets this from the hook only once a driver has started.
SETUP_HOOK_VARIABLE = "__RAY_WORKER_PROCESS_SETUP_HOOK_ENV_VAR"


def name_this_python() -> None:
    """Runs in the Ray worker that starts the job, which passes on its environment."""
    os.environ["GRIDCOORD_PYTHON"] = sys.executable
