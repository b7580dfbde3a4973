"""Every kernel lowers for CUDA. That needs no GPU, and says nothing of speed."""

from functools import partial

import jax
import numpy as np
import pytest

from qjax.dynamics.terms import extend
from qjax.kernels import differentiable, likelihood
from qjax.kernels.ffbs import Lanes, Nodes, Tables, sample_frames
from qjax.kernels.frames import Jumps, step_paths
from qjax.kernels.rows import pack
from qjax.lattice.weights import index_values
from qjax.logs.scales import prior_for
from qjax.model.values import theta_from
from qjax.samplers.exact import nuts
from qjax.samplers.exact.space import make_space
from qjax.samplers.gibbs.frames import PathStepper
from tests.lattice.cases import Case
from tests.networks import NETWORKS, log_of


@pytest.fixture(autouse=True)
def as_on_a_gpu(monkeypatch):
    monkeypatch.setenv("QJAX_LAYOUT", "wide")


def assert_lowers(function, *arguments):
    leaves, tree = jax.tree.flatten(arguments)
    flat = jax.jit(lambda *leaves: jax.tree.leaves(function(*jax.tree.unflatten(tree, leaves))))
    with jax.enable_x64():
        exported = jax.export.export(flat, platforms=["cuda"])(*leaves)
    assert exported.platforms == ("cuda",)
    assert "stablehlo.while" in exported.mlir_module()


@pytest.fixture(scope="module")
def lattice():
    return Case(NETWORKS["loop"], log_of(NETWORKS["loop"], realizations=3, horizon=2)).lattice()


def _weighted(packed, entries):
    return jax.vmap(jax.grad(lambda row: differentiable.by_stretch(packed, row)[0]))(entries)


KERNELS = {
    "total": lambda p, e: likelihood.total(p, likelihood.evaluate(p.table, e)),
    "by_stretch": lambda p, e: likelihood.by_stretch(p, likelihood.evaluate(p.table, e)),
    "expectations": likelihood.expectations,
    "gradient of a stretch": _weighted,
}


@pytest.mark.parametrize("name", KERNELS)
def test_the_likelihood(lattice, name):
    entries = extend(theta_from(lattice.logged.network))
    assert_lowers(KERNELS[name], pack(lattice), np.array([entries] * 2))


def test_nuts(lattice):
    network, log = lattice.logged[:2]
    space = make_space(network, prior_for(network, log), len(log.tasks))
    shared = pack(lattice), space, np.ones(len(space.rates))
    batch = np.zeros(space.size), np.zeros(2, np.uint32), np.int64(1), 0.1, np.eye(space.size)
    assert_lowers(nuts._iterate, shared, nuts.NutsChain(*(np.array([part] * 2) for part in batch)))


@pytest.mark.parametrize("clamped", [False, True])
def test_forward_filtering_and_backward_sampling(clamped):
    index, source = np.zeros((2, 32), np.int32), np.zeros(64, np.int32)
    tables = Tables(source, np.ones((2, 64)), source if clamped else None)
    nodes = Nodes(index, index, index, np.zeros(index.shape))
    assert_lowers(partial(sample_frames, lanes=Lanes(4, 3, 3, 32)), tables, nodes)


def test_a_whole_step_of_the_papers_sampler(lattice):
    stepper = PathStepper(lattice, index_values(lattice), 0.5, 2.0)
    jumps = Jumps(np.zeros((2, 64), np.int32), np.zeros((2, 64)))
    step = partial(step_paths, virtual=128, lanes=Lanes(4, 3, 3, 32))
    assert_lowers(step, stepper.host, jumps, np.ones((2, 130)))
