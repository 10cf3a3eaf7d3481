"""Running totals of the work that this process has done."""


class Tally:
    __slots__ = (
        "allreduces",
        "clock",
        "compilations",
        "compile_seconds",
        "link_seconds",
        "passes",
        "transfers",
    )

    def __init__(self) -> None:
        self.passes = self.allreduces = self.transfers = self.compilations = 0
        self.compile_seconds = 0.0
        self.link_seconds = 0.0  # finding kernels in the cache and loading them; no compiling
        self.clock = 0  # storage handed out so far; with `passes`, it dates an expression


tally = Tally()
