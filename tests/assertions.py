"""Comparisons of samples with exact values. Each also fails if its sample is too small to show a bias of 2%."""

import numpy as np


def rows(values):
    """`expect` or `stderr` as one array, also where the observables have names."""
    return np.array(list(values.values()) if isinstance(values, dict) else values)


def assert_within(run, exact, sigmas=4, floor=1e-9):
    """Every mean of a result is within `sigmas` standard errors, and those are at most 2% of the largest mean.

    `floor` is for values that have no spread, and for the bias of the step.
    """
    errors = abs(rows(run.stderr))
    distance = abs(rows(run.expect) - np.asarray(exact)) / (errors + floor / sigmas)
    assert distance.max() < sigmas, f"off by {distance.max():.1f} standard errors"
    width = sigmas * errors.max() / np.abs(exact).max()
    assert width <= 0.02, f"the error bars are too wide to show a bias below {width:.3f}"


def assert_unbiased(samples, exact, floor=1e-9, bias=0.02):
    """The mean over the first axis is within four standard errors, and those are at most 2% of the largest value."""
    samples = np.array(samples)
    mean, errors = samples.mean(0), samples.std(0, ddof=1) / len(samples) ** 0.5
    assert (abs(mean - exact) < 4 * errors + floor).all(), f"{mean} ± {errors}, for {exact}"
    width = 4 * errors.max() / np.abs(exact).max()
    assert width <= bias, f"the error bars are too wide to show a bias below {width:.3f}"


def assert_resolves_the_rates(found, errors, exact_at, floor):
    """The means are those of `exact_at(1)`, and could not be those of `exact_at(1.02)`, whose rates are 2% larger."""
    right, wrong = (np.max(abs(found - exact_at(factor)) / (4 * abs(errors) + floor)) for factor in (1, 1.02))
    assert right < 1 < wrong, f"off by {right:.2f} tolerances, and by {wrong:.2f} from larger rates"
