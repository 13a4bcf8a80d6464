import os
import sys
from pathlib import Path

import psutil
import pytest

from tests.deployment.engines import apt_install, open_folder, run
from tests.support import herds
from tests.support.datasets import REPOSITORY


@pytest.fixture(scope="module")
def slurm():
    apt_install(slurm_wlm="slurmctld", munge="munged")
    folder, script = open_folder(), REPOSITORY / "cluster/local-slurm.sh"
    run(script, "start", folder)
    try:
        daemons = [psutil.Process(int(path.read_text())) for path in folder.glob("*.pid")]
        assert len(daemons) == 3 and herds.listening_hosts(daemons) == {"127.0.0.1"}
        path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
        yield {**os.environ, "SLURM_CONF": str(folder / "slurm.conf"), "PATH": path}
    finally:
        run(script, "stop", folder)
