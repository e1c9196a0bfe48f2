import functools
import os

# Tests run one to a core, and so do the commands that they start.
os.environ.setdefault("OMP_NUM_THREADS", "1")

import gc

import pytest
import torch
from hypothesis import settings

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("quick")


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture
def graph_runs(monkeypatch):
    """How often each graph that torch captures is run. No C compiler is needed."""
    counts = []

    def backend(graph, inputs):
        traced = torch._dynamo.lookup_backend("aot_eager")(graph, inputs)  # which turns floats into constants
        counts.append(calls := [])
        return lambda *arguments: calls.append(1) or traced(*arguments)

    torch.compiler.reset()
    monkeypatch.setattr(torch, "compile", functools.partial(torch.compile, backend=backend))
    return counts


@pytest.fixture(autouse=True, scope="session")
def own_cache(tmp_path_factory):
    """Compiled kernels stay out of the user's cache."""
    os.environ["XDG_CACHE_HOME"] = str(tmp_path_factory.mktemp("cache"))


def pytest_collection_finish():
    """The collector would otherwise walk all objects of torch, Lightning and SciPy again and again."""
    gc.freeze()
    gc.set_threshold(50_000)
