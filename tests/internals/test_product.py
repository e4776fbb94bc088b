import jax
import numpy as np
import pytest

from ro_jax._numerics.arrays.product import product

pytestmark = pytest.mark.x64


def plain(a, b):
    c = jax.numpy.einsum("ij...,jk...->ik...", a[0] + 1j * a[1], b[0] + 1j * b[1])
    return [c.real, c.imag]


def derivatives(multiply, a, b):
    def loss(a, b):
        re, im = multiply(a, b)
        return (re**3 + re * im).sum()

    slope = jax.grad(loss, (0, 1))
    batched = jax.vmap(multiply, (0, None))([jax.numpy.stack([part, part**2]) for part in a], b)
    return multiply(a, b), slope(a, b), jax.jvp(slope, (a, b), (a, b)), batched


@pytest.mark.parametrize(("inner", "lanes"), [(3, (5, 5)), (2, (1, 5)), (2, (5, 1)), (9, (5, 5))])
def test_values_derivatives_and_batches_are_those_of_complex_arithmetic(inner, lanes):
    rng = np.random.default_rng(0)
    a, b = list(rng.normal(size=(2, 2, inner, lanes[0]))), list(rng.normal(size=(2, inner, 4, lanes[1])))
    ours, theirs = (jax.tree.leaves(jax.jit(derivatives, static_argnums=0)(f, a, b)) for f in (product, plain))
    for our, their in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(our, their, rtol=1e-10, atol=1e-10)
