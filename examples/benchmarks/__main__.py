"""Measures cvxtao beside its baselines. Run ``python -m examples.benchmarks --help``."""

import argparse
import os
import tempfile
from pathlib import Path

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m examples.benchmarks")
    parser.add_argument("parts", nargs="*", help="the parts to run; by default, all")
    parser.add_argument("--data", type=Path, help="the folder of the public data files")
    options = parser.parse_args()
    if options.data:
        if not options.data.is_dir():
            parser.error(f"There is no folder {options.data}.")
        # Each case runs in a new process, and the workloads read this when they are imported.
        os.environ["CVXTAO_BENCHMARK_DATA"] = str(options.data.resolve())

    from examples.benchmarks import cases
    from examples.benchmarks.parts import PARTS, measured

    if not PARTS.keys() >= set(options.parts):
        parser.error(f"The parts are: {', '.join(PARTS)}.")
    with tempfile.TemporaryDirectory() as folder:
        os.environ.setdefault("CVXTAO_BENCHMARK_FOLDER", folder)
        measured(cases.load_kernels)
        for name in options.parts or PARTS:
            PARTS[name]()
