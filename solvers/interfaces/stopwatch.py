"""Seconds by operation."""

from time import perf_counter


class Stopwatch(dict[str, float]):
    """`with stopwatch.on("name"):` adds a block's time to that name, less that of inner blocks."""

    def __init__(self) -> None:
        super().__init__()
        self._names: list[str] = []
        self._since = 0.0

    def on(self, name: str) -> "Stopwatch":
        self._lap()
        self._names.append(name)
        return self

    def __enter__(self) -> None:
        pass

    def __exit__(self, *_: object) -> None:
        self._lap()
        self._names.pop()

    def _lap(self) -> None:
        now = perf_counter()
        if self._names:
            self[self._names[-1]] = self.get(self._names[-1], 0.0) + now - self._since
        self._since = now
