"""Series in real modes against their values at every point."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qiskit_qvpde._numerics.series.modes import PARITIES, Modes, synthesize
from qiskit_qvpde._numerics.series.waves import Blocks, Waves, band_of
from qiskit_qvpde._numerics.stencil import Stencil

SEEDS = st.integers(0, 2**16)
CENTRED = st.sampled_from(sorted(PARITIES))


def values(waves):
    return synthesize(waves.basis, waves.coefficients)


def random_waves(kind, size, count, seed):
    return Waves((Modes(kind, size, count),), np.random.default_rng(seed).normal(size=count))


@given(st.sampled_from(["fourier", "exponential"]), st.sampled_from([1, 2, 4, 8]), st.booleans())
def test_the_parts_of_a_series_add_up_to_it(kind, count, is_centred):
    series = random_waves(kind, 8, count, count)
    parts = Waves.of_series(series.basis, series.coefficients, [is_centred])
    assert sum(map(values, parts)) == pytest.approx(values(series))


@pytest.mark.parametrize("kind", ["fourier", *PARITIES])
@pytest.mark.parametrize("stencil_kind", ["first", "second", "step", "mean"])
@given(st.integers(1, 8), st.sampled_from([0.5, -0.5]), st.sampled_from([None, (1, -1), (-1, 0)]))
def test_a_stencil_gives_series_and_two_edge_cells(kind, stencil_kind, count, spacing, walls):
    series, stencil = random_waves(kind, 8, count, count), Stencil(-1, stencil_kind, spacing)
    stencil = stencil if walls is None else stencil.between_walls(*walls)
    found = sum(map(values, series.differenced(stencil)))
    for side, lacking in series.wall_terms(stencil):
        found[-side] += values(lacking)[0]
    assert found == pytest.approx(stencil.matrix(8) @ values(series))


@given(
    st.tuples(CENTRED, CENTRED) | st.just(("fourier", "fourier")),
    st.tuples(st.integers(1, 4), st.integers(1, 4)),
    st.sampled_from([16, 32, 256]),
    SEEDS,
)
def test_sums_over_blocks_determine_a_product(kinds, counts, count, seed):
    a, b = (random_waves(k, 256, c, seed + c) for k, c in zip(kinds, counts, strict=True))
    product, band, blocks = values(a) * values(b), band_of(a.basis, b.basis), Blocks((count,))
    sums = blocks.sums(band, blocks.centres(a) * blocks.centres(b))
    assert sums == pytest.approx(product.reshape(count, -1).sum(axis=1))
    assert values(Waves(band, blocks.coefficients(band, sums))) == pytest.approx(product)


@pytest.mark.parametrize("kind", ["fourier", *PARITIES])
def test_shuffling_keeps_norms_and_overlaps(kind):
    a, b = random_waves(kind, 8, 5, 1), random_waves(kind, 8, 8, 2)
    c, d = a.shuffled([3]), b.shuffled([3])
    assert (c.norm, values(c) @ values(d)) == pytest.approx((a.norm, values(a) @ values(b)))
    assert not np.allclose(values(d), values(b))
