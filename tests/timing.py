"""Splits the times that `pytest --durations=N` lists into compiling, tracing and running."""

import jax
import pytest


def covered(spans):
    """The length of their union. JAX reports the tracing of an inner function within that of an outer one."""
    total = reached = 0
    for start, end in sorted(spans):
        total += max(end - max(start, reached), 0)
        reached = max(reached, end)
    return total


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    compiling, preparing = [], []

    def listen(event, start, end, **_):
        (compiling if event.endswith("backend_compile_duration") else preparing).append((start, end))

    jax.monitoring.register_event_time_span_listener(listen)
    try:
        return (yield)
    finally:
        jax.monitoring.unregister_event_time_span_listener(listen)
        tracing = covered(compiling + preparing) - covered(compiling)
        item.user_properties += [("compiling", covered(compiling)), ("tracing", tracing)]


def pytest_terminal_summary(terminalreporter, config):
    if (count := config.getoption("durations")) is None:
        return
    reports = terminalreporter.getreports("passed") + terminalreporter.getreports("failed")
    rows = []
    for report in reports:
        if parts := dict(report.user_properties):
            rest = report.duration - parts["compiling"] - parts["tracing"]
            rows.append((report.duration, parts["compiling"], parts["tracing"], rest, report.nodeid))
    whole = (*(sum(row[i] for row in rows) for i in range(4)), "all tests")
    terminalreporter.section("seconds in all, compiling, tracing, and running (which includes other processes)")
    for row in [whole, *sorted(rows, reverse=True)[: count or None]]:
        terminalreporter.line("{:7.1f} {:7.1f} {:7.1f} {:7.1f}  {}".format(*row))
