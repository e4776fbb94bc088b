"""The layers of a register's circuit, its two ways to apply noise, and operators on a chain."""

import itertools

import jax
import numpy as np
import pytest
from helpers import DOWN, X, Y, Z, random_ket, random_matrix
from hypothesis import given, settings
from hypothesis import strategies as st

import ro_jax as ro
from ro_jax._numerics.arrays.reim import ReIm
from ro_jax.correlations.factors import as_factor
from ro_jax.execution.cpu import Cpu
from ro_jax.kernel.starts import Chunk
from ro_jax.planning.problem import prepare
from ro_jax.sites.kernel.circuit import layers_of
from ro_jax.sites.register import as_site_sum

pytestmark = pytest.mark.x64


@st.composite
def registers(draw):
    dims = draw(st.lists(st.integers(2, 4), min_size=3, max_size=12))
    supports = st.lists(st.integers(0, len(dims) - 1), min_size=1, max_size=3, unique=True)
    return dims, draw(st.lists(st.tuples(supports, st.booleans()), min_size=1, max_size=20))


@settings(max_examples=60)
@given(registers())
def test_every_term_lies_in_one_layer_whose_gates_commute(register):
    dims, terms = register
    sites = ro.Sites(dims)
    sizes = [np.prod([dims[site] for site in support]) for support, _ in terms]
    H = sum(sites.op(np.eye(p) + mixes, support) for (support, mixes), p in zip(terms, sizes, strict=True))
    layers = layers_of(as_site_sum(H))
    assert sorted(support for layer in layers for support in layer.terms) == sorted(H.supports)
    for layer in layers:
        assert all(any(set(term) <= set(block) for block in layer.blocks) for term in layer.terms)
        if layer.diagonal:
            assert not any(H.matrices[H.supports.index(term)][0, 1] for term in layer.terms)
        else:
            assert sum(map(len, layer.blocks)) == len(set(itertools.chain(*layer.blocks)))


def entangling(dims):
    """With rates of either sign, a drive, and channels on two sites that are not neighbours."""
    rng, sites = np.random.default_rng(2), ro.Sites(dims)
    H = [sites.op(2 * random_matrix(rng, dims[j] * dims[j + 1], True), (j, j + 1)) for j in range(len(dims) - 1)]
    channels = [(sites.op(random_matrix(rng, dim), j), 0.5) for j, dim in enumerate(dims)]
    channels += [(sites.op(Z, 0), lambda t: -0.2 * t)]
    channels += [(sites.op(random_matrix(rng, dims[j] * dims[j + 2]), (j, j + 2)), 0.3) for j in (0, 1)]
    start = sites.product([random_ket(rng, dim) for dim in dims])
    return ro.MasterEquation([*H, (sites.op(X, 0), np.cos)], channels), start, [sites.op(Z, 0), sites.op(Y, 2)]


@pytest.mark.slow
@pytest.mark.unoptimised
@pytest.mark.parametrize("dims", [[2] * 5, [2, 2, 2, 2, 3]])
@pytest.mark.filterwarnings("ignore:the step")
def test_matrix_products_make_the_trajectories_that_loops_make(dims, monkeypatch):
    eq, start, observables = entangling(dims)

    def sample(small, chunk):
        monkeypatch.setattr(Cpu, "largest_looped_register", small)
        return ro.unravel(eq, start, [0, 1], None, observables, 64, dt=0.1, chunk=chunk)

    by_products, by_loops = sample(0, 16), sample(1000, 32)
    assert by_loops.direct_jumps[-1] > 1 and by_loops.negative_mass[-1] > 0.005
    np.testing.assert_allclose(by_products.expect, by_loops.expect, atol=1e-7)
    np.testing.assert_allclose(by_products.negative_mass, by_loops.negative_mass, atol=1e-7)


def test_a_sum_of_terms_acts_on_a_chain_as_on_its_ket():
    rng, sites = np.random.default_rng(0), ro.Sites([2, 3, 2, 2])
    start = sites.mps([rng.normal(size=shape) for shape in [(1, 2, 2), (2, 3, 3), (3, 2, 2), (2, 2, 1)]])
    eq = ro.MasterEquation(None, [(sites.op(DOWN, 0), 1.0)])
    operators = [sites.op(random_matrix(rng, 6), (1, 2)) + sites.op(Y, 3), sites.op(random_matrix(rng, 2), 0)]
    problem = prepare(eq, start, [0], bond=4)
    stepper, amounts = problem.stepper, np.array([[1.0, 0], [2j, 0]])

    @jax.jit
    def acted():
        x = stepper.first_states(problem.start, Chunk.first(2, np.zeros(2, np.uint32)))[0]
        x, squares = stepper.acted_on(x, [as_factor(A, "B", eq, start) for A in operators], ReIm.of(amounts))
        return stepper.decode(x).join(), squares, x.discarded

    kets, squares, discarded = acted()
    exact = (operators[0] + 2j * operators[1]).to_sparse() @ start.to_ket()
    np.testing.assert_allclose(
        squares[0] * np.outer(kets[:, 0], kets[:, 0].conj()), np.outer(exact, exact.conj()), atol=1e-9
    )
    assert squares[1] == 0 and not discarded.any() and np.isfinite(kets).all()
