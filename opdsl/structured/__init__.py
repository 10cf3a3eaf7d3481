"""Matrices made of blocks, nested to any depth, whose structure the solvers use."""

from opdsl.structured.block import Block
from opdsl.structured.composites import (
    Banded,
    BlockDiagonal,
    Bordered,
    DualAngular,
    PrimalAngular,
    RankCorrector,
)
from opdsl.structured.factorisation import Factorisation
from opdsl.structured.leaves import Dense, Lazy, Network, Sparse
from opdsl.structured.outline import Site

__all__ = [
    "Banded", "Block", "BlockDiagonal", "Bordered", "Dense", "DualAngular", "Factorisation",
    "Lazy", "Network", "PrimalAngular", "RankCorrector", "Site", "Sparse",
]  # fmt: skip
