"""Just after an install, a second process compiles the kernels while the first fits its policies."""

import os
import subprocess
import sys
import time
from contextlib import suppress

from loky import cpu_count

from dcenv.model.compiling import awaits_compiling
from dcenv.sim.settlement.slot import settle_slot

# One compilation serves every fleet, so the smallest run fills the cache.
_SMALLEST_RUN = "import dcenv; dcenv.compare('tiny', 'oracle', test_days=1)"


class Precompiler:
    """Nothing depends on its process: a kernel that is not in the cache is compiled where it is called."""

    def __init__(self, wanted: bool) -> None:
        self.process: subprocess.Popen[bytes] | None = None
        self._began: float | None = time.monotonic()
        if wanted and awaits_compiling(settle_slot) and cpu_count() > 1:
            with suppress(OSError):
                self.process = subprocess.Popen(
                    [sys.executable, "-P", "-c", _SMALLEST_RUN],
                    stdin=subprocess.DEVNULL,
                    stdout=subprocess.DEVNULL,
                    stderr=subprocess.DEVNULL,
                    env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
                )

    def let_finish(self) -> None:
        """Wait once, for at most as long as it has run. With a short lead, it would save no time."""
        if self.process and self._began is not None:
            with suppress(subprocess.TimeoutExpired):
                self.process.wait(time.monotonic() - self._began)
        self._began = None

    def close(self) -> None:
        if self.process:
            self.process.kill()
            self.process.wait()
