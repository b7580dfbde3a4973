"""The source keeps the shape that docs/architecture.md gives it."""

import ast
from collections import Counter, defaultdict
from functools import cache
from graphlib import CycleError, TopologicalSorter

import pytest

from tests.commands import ROOT

# Each may import those before it.
LAYERS = [
    *("errors", "files", "tables", "runtime", "model", "logs", "dynamics", "lattice", "kernels"),
    *("samplers", "results", "analyses", "report", "api", "demo", "cli", "__main__"),
]
SOURCES = {
    ".".join(path.relative_to(ROOT / "qjax").with_suffix("").parts): path.read_text("utf-8")
    for path in sorted((ROOT / "qjax").rglob("*.py"))
}
del SOURCES["__init__"]  # It names every public home, and imports none until it is used.


@cache
def walked(text):
    return list(ast.walk(ast.parse(text)))


def imports(sources):
    """(importer, imported) wherever it stands: in a function, or under TYPE_CHECKING."""
    for module, text in sources.items():
        for node in walked(text):
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
            if isinstance(node, ast.ImportFrom):
                assert not node.level, f"{module} has a relative import"
                names = [f"{node.module}.{alias.name}" for alias in node.names]
            for name in names:
                if name.startswith("qjax.") and name != "qjax.__version__":
                    path = name.removeprefix("qjax.")
                    parent = path.rpartition(".")[0]
                    homes = (path, f"{path}.__init__", parent, f"{parent}.__init__")
                    yield module, next((home for home in homes if home in sources), "api.public")


def upward(sources):
    def layer(module):
        return LAYERS.index(module.partition(".")[0])

    return [(a, b) for a, b in imports(sources) if layer(a) < layer(b)]


def order_of(sources):
    """Fails on a cycle among the modules and subpackages of any one package."""
    graph = defaultdict(set)
    for pair in imports(sources):
        one, other = (module.split(".") for module in pair)
        depth = 1 + next(at for at, (a, b) in enumerate(zip(one, other, strict=False)) if a != b)
        graph[".".join(one[:depth])].add(".".join(other[:depth]))
    return list(TopologicalSorter(graph).static_order())


def nodes(kind):
    return [(m, n) for m, text in SOURCES.items() for n in walked(text) if isinstance(n, kind)]


def test_imports_run_one_way():
    assert upward(SOURCES) == []
    assert "samplers.gibbs" in order_of(SOURCES)


def test_a_lazy_import_against_the_order_would_show():
    lazy = "def later():\n    from qjax.{} import something\n"
    assert upward(SOURCES | {"results.fit": lazy.format("analyses.reconstruct")})
    with pytest.raises(CycleError):
        order_of(SOURCES | {"samplers.exact.space": lazy.format("samplers.paths.kept")})


def test_no_function_takes_a_long_row_of_positional_arguments():
    def count(node):
        return sum(arg.arg not in ("self", "cls") for arg in node.args.posonlyargs + node.args.args)

    assert [(module, n.name) for module, n in nodes(ast.FunctionDef) if count(n) > 6] == []


def test_a_class_name_has_one_meaning():
    names = Counter(node.name for _, node in nodes(ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


def test_only_its_definition_names_the_preemptive_discipline():
    assert [module for module, text in SOURCES.items() if "preemptive" in text] == [
        "model.disciplines"
    ]
