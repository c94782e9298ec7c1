"""Runs a fuzzer over many seeds, with a cap on the time and the memory of each. Linux only."""

import faulthandler
import signal
import sys
import tempfile
import time
import traceback
from collections import Counter
from pathlib import Path

#: CPU seconds, and bytes of address space beyond what the process had before the input.
SECONDS, MEMORY = 5, 512 << 20
# A signal's handler cannot interrupt compiled code, so after so long the process is ended.
LAST_RESORT = 120


class OutOfTime(BaseException):
    """No handler in the library may take it for an error of the input."""


def _out_of_time(*_):
    raise OutOfTime(f"over {SECONDS} s")


def capped(trial, *arguments):
    import resource

    limits = resource.getrlimit(resource.RLIMIT_AS)
    size = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    signal.signal(signal.SIGPROF, _out_of_time)
    faulthandler.dump_traceback_later(LAST_RESORT, exit=True)
    resource.setrlimit(resource.RLIMIT_AS, (size + MEMORY, limits[1]))
    signal.setitimer(signal.ITIMER_PROF, SECONDS)
    try:
        return trial(*arguments)
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        resource.setrlimit(resource.RLIMIT_AS, limits)
        faulthandler.cancel_dump_traceback_later()


def main(trial, warm_up):
    """Run ``trial(seed, folder)``, which returns its outcome and raises at a fault."""
    first, count = map(int, sys.argv[1:])
    outcomes, slowest = Counter(), (0.0, first)
    with tempfile.TemporaryDirectory() as folder:
        warm_up(Path(folder))  # Imports and compiling are no input's fault.
        for seed in range(first, first + count):
            began = time.process_time()
            try:
                outcomes[capped(trial, seed, Path(folder))] += 1
            except (Exception, OutOfTime) as error:
                outcomes["FAULT"] += 1
                frames = traceback.extract_tb(error.__traceback__)
                last = [frame for frame in frames if "site-packages" not in frame.filename][-1]
                place = f"{Path(last.filename).name}:{last.lineno}"
                notes = " ".join(getattr(error, "__notes__", []))
                print(f"{seed} {place} {error!r:.200} {notes:.400}", flush=True)
            slowest = max(slowest, (time.process_time() - began, seed))
    for outcome, number in sorted(outcomes.items()):
        print(f"{number:7,} {outcome}")
    print(f"The slowest was seed {slowest[1]}, with {slowest[0]:.2f} s.")
    sys.exit("FAULT" in outcomes)
