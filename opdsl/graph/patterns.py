"""Work on whole vectors, entry for entry, has the same instructions at every length. Its pattern
lets a solver that meets a new size skip the planning."""

from typing import Any

from opdsl.graph.nodes import Node, Step
from opdsl.graph.operations import Elementwise

_ALIGNED = (Step.INPUT, Step.LITERAL, Step.PLACE, Step.TOTAL)


def of(nodes: list[Node], *roles: list[Node]) -> tuple[Any, ...] | None:
    """All but the lengths, of nodes in order. None where instructions could depend on those."""
    positions = {node: k for k, node in enumerate(nodes)}
    spaces: dict[Any, Any] = {None: None}
    parts = []
    for node in nodes:
        space, sort = node.space, node.sort
        if not (isinstance(node.kind, Elementwise) or node.kind in _ALIGNED):
            return None
        if space not in spaces:
            if len(space.shape) != 1 or not space.is_whole:
                return None
            spaces[space] = space if space.size < 2 else (len(spaces), space.comm, space.replicated)
        if space and any(a.space and a.space is not space for a in node.arguments):
            return None
        own = node if node.kind is Step.LITERAL else node.detail  # 0.0 equals -0.0
        kind = (spaces[space], sort.dtype, sort.is_legacy) if space else sort
        parts.append((node.kind, own, kind, *[positions[a] for a in node.arguments]))
    return *parts, *[tuple([positions[node] for node in role]) for role in roles]


def counterparts(earlier: list[Node], nodes: list[Node]) -> dict[Any, Any]:
    """For the nodes of one pattern, and their spaces."""
    pairs = dict(zip(earlier, nodes, strict=True))
    return {**pairs, **{old.space: new.space for old, new in pairs.items()}}
