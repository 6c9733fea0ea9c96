"""The command line, with one rank failing in its third round: `failing_rank.py RANK HOW ARGUMENTS`."""

import os
import signal
import sys

from rrtdm_cli.cli.main import main
from rrtdm_cli.cli.process.workers import launched
from rrtdm_cli.machine.blas import hold_blas_to_one_thread


def fail(rank, how):
    hold_blas_to_one_thread()
    from rrtdm_cli.stages.solving.round_checkpoints import Checkpoints

    def offer(self, state, offer=Checkpoints.offer):
        if launched()[1] == rank and len(state.history) == 3:
            if how == "memory":
                raise MemoryError
            os.kill(os.getpid(), getattr(signal, how))
        offer(self, state)

    Checkpoints.offer = offer
    if os.environ.get("IN_SINGLE_PRECISION"):
        from rrtdm_cli.stages.solving import rounds

        rounds.starts_in_single = lambda *_: True


if __name__ == "__main__":
    fail(int(sys.argv.pop(1)), sys.argv.pop(1))
    main()
