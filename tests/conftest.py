import signal
import time
from types import SimpleNamespace

import highspy
from hypothesis import HealthCheck, Phase, settings

from cvxtao.base import clock
from cvxtao.convex import minimize

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    phases=[Phase.generate],  # The examples are seeds, which do not shrink to anything simpler.
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

# A shell starts a background job with Ctrl-C ignored, and some tests press it.
signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_addoption(parser):
    parser.addoption(
        "--slowdown",
        type=float,
        default=1.0,
        help="Make every time limit pass so many times as soon, as on a slower machine.",
    )


def pytest_configure(config):
    if (factor := config.getoption("--slowdown")) == 1:
        return
    set_option, time_option = highspy.Highs.setOptionValue, minimize.time_option
    clock.time = SimpleNamespace(monotonic=lambda: factor * time.monotonic())
    highspy.Highs.setOptionValue = lambda highs, name, value: set_option(
        highs, name, value / factor if name == "time_limit" else value
    )
    minimize.time_option = lambda solver, seconds: time_option(
        solver, seconds if solver == "HIGHS" else seconds / factor
    )
