"""The ``mixmod`` command, which docs/command-line.md describes. Reading the flags imports no PyTorch."""

import os
from collections.abc import Sequence

from mixmod._cli._blame import cause_of, is_mistake
from mixmod._cli._flags import Mark, parse
from mixmod._cli._terminal import Terminal

MISTAKE, BUG, INTERRUPTED = 2, 70, 130  # 70 is EX_SOFTWARE of sysexits.h.


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command, by default that of ``sys.argv``, and return its exit status."""
    with Terminal() as terminal:
        try:
            if isinstance(flags := parse(arguments), Mark):
                from mixmod._cli._mark import mark

                mark(flags, terminal)
            elif flags is not None:
                from mixmod._cli._commands import run

                run(flags, terminal)
        except KeyboardInterrupt as stop:
            terminal.fail("interrupted", str(stop) or "nothing was written")
            return INTERRUPTED
        except Exception as error:
            if os.environ.get("MIXMOD_TRACEBACK"):
                raise
            if not is_mistake(error):
                terminal.crash(error)
                return BUG
            terminal.fail("error", cause_of(error))
            return MISTAKE
    return 0
