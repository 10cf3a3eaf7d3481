"""The graph of a symmetric pattern, and the orders that libraries find for it."""

import ctypes
import functools
import importlib.util
from typing import Any, NamedTuple

import numpy as np

from opdsl.kernels.buffer import Array
from opdsl.kernels.errors import UnsupportedError
from opdsl.kernels.ldl.routine import Pointer, Routine
from opdsl.kernels.ldl.tree import Pattern

_AMD_DENSE = 10  # times the root of the size: AMD puts a node of a higher degree last
_SLOW_SCANS = 10**7


class Graph(NamedTuple):
    """Each edge is listed at both of its ends. The arrays are int64."""

    starts: Array
    neighbours: Array

    @property
    def size(self) -> int:
        return len(self.starts) - 1

    @property
    def degrees(self) -> Array:
        return self.starts[1:] - self.starts[:-1]


def graph_of(pattern: Pattern) -> Graph:
    starts = np.zeros(pattern.n + 2, np.int64)
    neighbours = np.empty(2 * (len(pattern.rows) - pattern.n), np.int64)
    _mirror(*pattern, starts, neighbours)
    return Graph(starts[:-1], neighbours)


def without(graph: Graph, gone: Array, most: int) -> Graph | None:
    """The graph once these nodes, no two of them neighbours, are eliminated.

    None if it would list more than `most` neighbours.
    """
    rest = np.flatnonzero(~gone)
    labels = np.full(graph.size, -1)
    labels[rest] = np.arange(len(rest))
    starts, neighbours = np.zeros(len(rest) + 1, np.int64), np.empty(most + len(rest), np.int64)
    seen = np.full(len(rest), -1)
    found = _join(len(rest), most, rest, labels, *graph, seen, starts, neighbours)
    return Graph(starts, neighbours[:found]) if found <= most else None


def minimum_degree(graph: Graph) -> Array:
    """AMD scans a hub's list whenever a neighbour goes, so many hubs are better set aside."""
    if len(graph.neighbours) ** 2 > _SLOW_SCANS:
        degrees = graph.degrees
        hubs = degrees > max(100, 10 * degrees.mean())
        scanned = degrees[hubs & (degrees <= _AMD_DENSE * graph.size**0.5)]
        scans = int(scanned @ scanned)
        if scans > _SLOW_SCANS + 30 * len(graph.neighbours):
            order = _hubs_last(graph, hubs, scans // 100)
            if order is not None:
                return order
    return _amd(graph)


def _hubs_last(graph: Graph, hubs: Array, most: int) -> Array | None:
    """None if eliminating all else would join more than `most` pairs of hubs."""
    from scipy.sparse import csgraph, csr_array, triu

    edges = csr_array((np.ones(len(graph.neighbours), bool), graph.neighbours, graph.starts))
    first, last = np.flatnonzero(~hubs), np.flatnonzero(hubs)
    inner, outer = edges[first][:, first], edges[last]
    count, components = csgraph.connected_components(inner, directed=False)
    members = csr_array((np.ones(len(first), bool), (first, components)), (graph.size, count))
    touched = outer @ members
    cliques = np.bincount(touched.indices)
    if cliques @ cliques > most + touched.nnz:
        return None
    outer = triu(outer[:, last] + touched @ touched.T, 1, format="csr")
    inner, outer = (
        Graph(part.indptr.astype(np.int64), part.indices.astype(np.int64))
        for part in (inner, outer + outer.T)
    )
    return np.concatenate([first[_amd(inner)], last[_amd(outer)]])


def _amd(graph: Graph) -> Array:
    size, ends = graph.size, len(graph.neighbours)
    if ends == 0:
        return np.arange(size)
    if (amd := _amd_function()) is None:
        return _amd_by_factorising(graph)
    # AMD's rows: starts, degrees, and seven of workspace, of which the third ends as the order.
    nodes, lists = np.empty((9, size), np.int64), np.empty(ends + ends // 2 + 2 * size, np.int64)
    nodes[0], nodes[1], lists[:ends] = graph.starts[:-1], graph.degrees, graph.neighbours
    starts, degrees, *work = range(nodes.ctypes.data, nodes.ctypes.data + nodes.nbytes, 8 * size)
    amd(size, starts, lists.ctypes.data, degrees, len(lists), ends, *work, 0, 0)
    return np.array(nodes[4])


@functools.cache
def _amd_function() -> Any:
    """`amd_2` inside qdldl, whose Python interface gives an order only with a factorisation."""
    spec = importlib.util.find_spec("qdldl")
    if spec is None:
        raise UnsupportedError("a sparse factorisation needs the package qdldl; install it")
    function = getattr(ctypes.CDLL(spec.origin), "amd_l2", None)
    if function is not None:
        function.argtypes, function.restype = 15 * [ctypes.c_int64], None
    return function


def _amd_by_factorising(graph: Graph) -> Array:
    """For a build of qdldl that hides its symbols."""
    import qdldl
    from scipy.sparse import csc_matrix, identity

    size = graph.size
    edges = csc_matrix((np.ones(len(graph.neighbours)), *graph[::-1]), (size, size))
    return np.asarray(qdldl.Solver(edges + 2.0 * size * identity(size)).factors()[2], np.int64)


def nested_dissection(graph: Graph) -> Array:
    import pymetis

    # Nodes of 20 times the mean degree are set aside. Uneven parts allow smaller separators.
    options = pymetis.Options(pfactor=200, ufactor=500)
    order, _ = pymetis.nested_dissection(pymetis.CSRAdjacency(*graph), options=options)
    return np.asarray(order, np.int64)


@Routine
def _mirror(n: int, starts: Pointer, rows: Pointer, ends: Pointer, neighbours: Pointer) -> None:
    for j in range(n):
        for k in range(starts[j] + 1, starts[j + 1]):
            ends[rows[k] + 2] += 1
        ends[j + 2] += ends[j + 1] + starts[j + 1] - starts[j] - 1
    for j in range(n):
        for k in range(starts[j] + 1, starts[j + 1]):
            i = rows[k]
            neighbours[ends[j + 1]], neighbours[ends[i + 1]] = i, j
            ends[j + 1] += 1
            ends[i + 1] += 1


@Routine
def _join(
    size: int,
    most: int,
    rest: Pointer,
    labels: Pointer,
    starts: Pointer,
    neighbours: Pointer,
    seen: Pointer,
    new_starts: Pointer,
    new_neighbours: Pointer,
) -> int:
    found = 0
    for i in range(size):
        seen[i] = i
        for k in range(starts[rest[i]], starts[rest[i] + 1]):
            node = neighbours[k]
            begin, end = (k, k + 1) if labels[node] >= 0 else (starts[node], starts[node + 1])
            for b in range(begin, end):
                label = labels[neighbours[b]]
                new_neighbours[found] = label
                found += seen[label] != i
                seen[label] = i
            if found - new_starts[i] == size - 1:  # a dense matrix fills a row at once
                break
        new_starts[i + 1] = found
        if found > most:
            break
    return found
