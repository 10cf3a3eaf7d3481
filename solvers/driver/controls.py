"""The options of a solve that concern the driver."""

import math
import os
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from opdsl.internal import InputError
from opdsl.mpi.comm import Communicator
from opdsl.solvers.driver.stopping import Rule
from opdsl.solvers.interfaces.options import FINITE_NOT_NEGATIVE, FUNCTION, NOT_NEGATIVE, WHOLE


@dataclass(frozen=True, kw_only=True)
class Controls:
    tol: float
    max_iter: float
    max_time: float
    patience: float | None = None
    callback: Rule | None = None
    rules: Sequence[Rule] = ()
    verbose: bool = False
    checkpoint: Any = None
    checkpoint_interval: float = math.inf
    asks_user: bool = False  # some rank has a callback or a rule

    def __post_init__(self) -> None:
        FINITE_NOT_NEGATIVE.check("tol", self.tol)
        WHOLE.check("max_iter", self.max_iter)
        NOT_NEGATIVE.check("max_time", self.max_time)
        if self.patience is not None:
            WHOLE.check("patience", self.patience)
        if self.callback is not None:
            FUNCTION.check("callback", self.callback)
        for rule in self.rules:
            FUNCTION.check("a stopping rule", rule)

    def agreed(self, comm: Communicator) -> "Controls":
        """With the lowest of the ranks' limits. Collective."""
        folder = -1 if self.checkpoint is None else zlib.crc32(os.fsencode(self.checkpoint))
        asks_user = bool(self.callback or self.rules)
        patience = -1 if self.patience is None else self.patience
        shared = {"tol": self.tol, "checkpoint": folder, "patience": patience}
        both = [sign * value for value in shared.values() for sign in (1, -1)]
        comm.vote(
            votes := np.array([-self.max_iter, -self.checkpoint_interval, asks_user, *both], float)
        )
        for name, high, low in zip(shared, votes[3::2], -votes[4::2], strict=True):
            if low != high:
                raise InputError(f"{name} differs between the ranks; give all of them the same")
        max_iter, interval = (-votes[:2]).tolist()
        return replace(
            self, max_iter=max_iter, checkpoint_interval=interval, asks_user=bool(votes[2])
        )


def check_checkpoint(folder: Any, interval: Any) -> None:
    if folder is not None:
        is_path = isinstance(folder, str | os.PathLike) and isinstance(os.fspath(folder), str)
        if not (is_path and os.fspath(folder)) or "\0" in os.fspath(folder):
            raise InputError(f"checkpoint must be the path of a folder, not {folder!r}")
    if interval is not None:
        NOT_NEGATIVE.check("checkpoint_interval", interval)
        if folder is None:
            raise InputError("checkpoint_interval needs a checkpoint, the folder to save in")
