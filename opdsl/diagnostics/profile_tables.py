"""The figures of a profile: joining those of two sets of ranks, and showing them."""

from typing import Any, NamedTuple, TypeVar

K = TypeVar("K")

_SHOWN = 15  # rows of each kind
_WIDTH, _GAP = 100, "  "
_PARTS = {
    "kernels": "kernels",
    "collectives": "collectives",
    "compiling": "compiling",
    "loading": "loading kernels",
    "python": "Python and NumPy",
    "profiling": "profiling",
    "total": "total",
}


class Row(NamedTuple):
    """Sums over the ranks that made the call."""

    ranks: int
    calls: int
    seconds: float
    bytes: int | None
    has_rate: bool
    fastest: float
    slowest: float
    slowest_rank: int
    statement: str

    @classmethod
    def of(
        cls,
        rank: int,
        seconds: float,
        calls: int = 0,
        moved: int | None = None,
        has_rate: bool = False,
        statement: str = "",
    ) -> "Row":
        return cls(1, calls, seconds, moved, has_rate, seconds, seconds, rank, statement)

    def merged(self, other: "Row") -> "Row":
        slower = self if self.slowest >= other.slowest else other
        return slower._replace(
            ranks=self.ranks + other.ranks,
            calls=self.calls + other.calls,
            seconds=self.seconds + other.seconds,
            bytes=None if self.bytes is None or other.bytes is None else self.bytes + other.bytes,
            has_rate=self.has_rate and other.has_rate,
            fastest=min(self.fastest, other.fastest),
        )

    def times(self, ranks: int) -> dict[str, Any]:
        return {
            "seconds": self.seconds / ranks,
            "fastest": self.fastest if self.ranks == ranks else 0.0,
            "slowest": self.slowest,
            "slowest_rank": self.slowest_rank,
        }


class Table(NamedTuple):
    rows: dict[tuple[str, str, str], Row]  # by kind, name and place
    totals: dict[str, Row]
    compilations: int
    bandwidth: float | None = None  # of all ranks together, in bytes a second

    @property
    def ranks(self) -> int:
        return self.totals["total"].ranks

    def merged(self, other: "Table") -> "Table":
        return Table(
            _merged(self.rows, other.rows),
            _merged(self.totals, other.totals),
            max(self.compilations, other.compilations),
            self.bandwidth and other.bandwidth and self.bandwidth + other.bandwidth,
        )

    def as_dict(self) -> dict[str, Any]:
        """Times, calls, bytes and rates are those of the mean rank."""
        return {
            "ranks": self.ranks,
            "bandwidth_gb_per_second": self.bandwidth and self.bandwidth / self.ranks / 1e9,
            "compilations": self.compilations,
            "time": {name: self.totals[name].times(self.ranks) for name in _PARTS},
            "kernels": self._entries("kernel"),
            "collectives": self._entries("collective"),
        }

    def __str__(self) -> str:
        figures, many = self.as_dict(), self.ranks > 1
        peak, total = figures["bandwidth_gb_per_second"], figures["time"]["total"]["seconds"]
        title = f"Profile of {self.ranks} ranks, as means" if many else "Profile of one rank"
        if peak:
            title += f"; memory streams at {peak:.1f} GB/s{' for each' * many}"
        head = ["seconds", "share", *["slowest/fastest"] * many]

        def times(entry: dict[str, Any]) -> list[str]:
            share = f"{entry['seconds'] / total:.0%}"
            return [f"{entry['seconds']:.4f}", share, *[_imbalance(entry)] * many]

        parts = [[*times(figures["time"][name]), label] for name, label in _PARTS.items()]
        sections = [title, _aligned([[*head, ""], *parts])]
        for kind, extra in (("kernel", "of memory"), ("collective", "bytes/call")):
            entries = figures[f"{kind}s"]
            lines = [[*head, "calls", "GB/s", extra, kind]]
            for entry in entries[:_SHOWN]:
                rate, moved = entry["gb_per_second"], entry["bytes"]
                if kind == "kernel":
                    last = f"{rate / peak:.0%}" if rate and peak else "-"
                else:
                    last = "-" if moved is None else f"{moved / entry['calls']:,.0f}"
                calls = f"{entry['calls']:,.{0 if entry['calls'] % 1 == 0 else 1}f}"
                speed = "-" if not rate else f"{rate:.2f}" if rate >= 0.01 else "<0.01"
                lines.append([*times(entry), calls, speed, last, _label(entry)])
            if rest := entries[_SHOWN:]:
                seconds = sum(entry["seconds"] for entry in rest)
                blanks = [""] * (len(head) + 1)
                lines.append(
                    [f"{seconds:.4f}", f"{seconds / total:.0%}", *blanks, f"{len(rest)} more"]
                )
            if entries:
                sections.append(_aligned(lines))
        return "\n\n".join(sections)

    def _entries(self, kind: str) -> list[dict[str, Any]]:
        entries = [
            {
                "name": name,
                "place": place or None,
                "statement": row.statement or None,
                "calls": row.calls / self.ranks,
                **row.times(self.ranks),
                "bytes": None if row.bytes is None else row.bytes / self.ranks,
                "gb_per_second": (
                    row.bytes / row.seconds / 1e9
                    if row.bytes and row.seconds and row.has_rate
                    else None
                ),
            }
            for (own_kind, name, place), row in self.rows.items()
            if own_kind == kind
        ]
        return sorted(entries, key=lambda entry: -entry["seconds"])


def _merged(ours: dict[K, Row], theirs: dict[K, Row]) -> dict[K, Row]:
    both = {key: row.merged(theirs[key]) for key, row in ours.items() if key in theirs}
    return ours | theirs | both


def _imbalance(entry: dict[str, Any]) -> str:
    if not entry["slowest"]:
        return "-"
    ratio = f"{entry['slowest'] / entry['fastest']:.2f}" if entry["fastest"] else "inf"
    return f"{ratio} (rank {entry['slowest_rank']})"


def _label(entry: dict[str, Any]) -> str:
    place = (entry["place"] or "").removeprefix("opdsl/")
    if entry["name"] == "loop":
        return f"{place}{_GAP}{entry['statement'] or ''}"
    return ", ".join(filter(None, [entry["name"], place]))


def _aligned(lines: list[list[str]]) -> str:
    """All columns to the right, but the last. There a statement is cut to fit, but no name."""
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)][:-1]
    texts = []
    for line in lines:
        name, _, statement = line[-1].partition(_GAP)
        start = _GAP.join([*map(str.rjust, line, widths), name, ""])
        if len(statement) > (room := _WIDTH - len(start)):
            statement = statement[: room - 3] + "..." if room > 10 else ""
        texts.append((start + statement).rstrip())
    return "\n".join(texts)
