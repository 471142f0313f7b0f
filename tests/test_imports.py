import graphlib

import grimp
import pytest


@pytest.mark.parametrize(
    "package", ["hashpost", "imapproxy", "smtpsubmit", "postoffice", "delivery", "storage"]
)
def test_no_modules_import_each_other_in_a_circle(package):
    """Imports inside functions and under TYPE_CHECKING count. import-linter holds the order of packages."""
    graph = grimp.build_graph(package, cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    assert len(list(graphlib.TopologicalSorter(imports).static_order())) > 5  # CycleError names a circle.
