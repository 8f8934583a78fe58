"""No module imports itself by way of others, be it inside a function or under TYPE_CHECKING."""

import grimp
import rustworkx as rx


def circles(edges):
    graph, names = rx.PyDiGraph(), sorted({name for edge in edges for name in edge})
    graph.add_nodes_from(names)
    graph.add_edges_from_no_data([(names.index(a), names.index(b)) for a, b in edges])
    components = rx.strongly_connected_components(graph)
    return [sorted(names[k] for k in each) for each in components if len(each) > 1]


def test_there_is_no_import_circle():
    graph = grimp.build_graph("pec_denoiser", cache_dir=None)
    edges = [(a, b) for a in graph.modules for b in graph.find_modules_directly_imported_by(a)]
    assert circles(edges) == []
    # The graph has imports of both hidden kinds, and a circle through either would show.
    for hidden in [("aliases", "noise.backend"), ("cli.runs", "runs.run")]:
        importer, imported = (f"pec_denoiser.{name}" for name in hidden)
        assert circles([*edges, (imported, importer)])
