"""Just after an install, a second process compiles the simulator while the first fits and plans."""

import os
import subprocess
import sys
from contextlib import suppress

from loky import cpu_count

from dcenv.model.compiling import awaits_compiling
from dcenv.sim.settlement.slot import settle_slot

# One compilation serves every fleet, so any day of the smallest fills the cache, with no planner.
_ONE_DAY = """
import gc, os
gc.disable()
import dcenv
from dcenv.model.options import Options
from dcenv.sim.run import Run
tiny = dcenv.load_scenario("tiny")
plan = dcenv.Plan.empty(tiny.fleet)
plan.instances[:], plan.rate[:] = 1, 1
Run.of(tiny, Options(), 0, 0).step(plan)
os._exit(0)
"""


class Precompiler:
    """Nothing depends on its process: a kernel that it has not begun is compiled where it is called."""

    def __init__(self, wanted: bool) -> None:
        self.process: subprocess.Popen[bytes] | None = None
        if wanted and awaits_compiling(settle_slot) and cpu_count() > 1:
            with suppress(OSError):
                self.process = subprocess.Popen(
                    [sys.executable, "-P", "-c", _ONE_DAY],
                    stdin=subprocess.DEVNULL,
                    stdout=subprocess.DEVNULL,
                    stderr=subprocess.DEVNULL,
                    env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
                )

    def close(self) -> None:
        if self.process:
            self.process.kill()
            self.process.wait()
