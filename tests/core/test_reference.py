"""The sweep's reference, held to rational arithmetic where float64 has no digits left."""

from fractions import Fraction

import numpy as np
import pytest

from benchmarks.reference import Reference


@pytest.mark.parametrize("reaction", [0.0, 1e-25, 1e3])
def test_the_reference_finds_falls_far_below_the_rounding_of_u(reaction):
    eta = np.array([1e-9, 1e-9, 1e-22, 1e-7, 1e-7, 1e-22, 1e-9])
    f = reaction * (300 + 1e-11 * np.arange(7))
    keys = {"widths": [1], "reaction": reaction, "boundary": {"0-": 300, "0+": 300 + 1e-9}}
    reference = Reference("divergence", eta, **keys)

    def flows(first):
        """March from the low wall with this flow. Returns every flow, and u at the high wall."""
        u, found = Fraction(300), [first]
        for k, source in zip(map(Fraction, eta), map(Fraction, f), strict=True):
            u -= found[-1] / (2 * k)
            found.append(found[-1] + source - Fraction(reaction) * u)
            u -= found[-1] / (2 * k)
        return found, u

    low, high = flows(Fraction(0))[1], flows(Fraction(1))[1]
    exact = flows((Fraction(300 + 1e-9) - low) / (high - low))[0]
    miss = reference.flux(reference.solve(f))[0] - np.array(exact, float)
    assert np.abs(miss).max() < 1e-8 * max(map(abs, exact))
