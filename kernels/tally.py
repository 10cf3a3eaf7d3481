"""Running totals of the work that this process has done."""


class Tally:
    __slots__ = ("allreduces", "clock", "compilations", "compile_seconds", "passes", "transfers")

    def __init__(self) -> None:
        self.passes = self.allreduces = self.transfers = self.compilations = 0
        self.compile_seconds = 0.0
        self.clock = 0  # storage handed out so far; with `passes`, it dates an expression


tally = Tally()
