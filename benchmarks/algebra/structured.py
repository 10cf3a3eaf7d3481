"""The two structured examples, beside our own solve of their assembled matrices.

python benchmarks/algebra/structured.py [flow] [portfolio]
"""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
import timing

from opdsl import problems, solvers, structured

sys.path.append(str(Path(__file__).resolve().parents[2] / "examples"))
from factor_portfolio import factor_portfolio
from multicommodity_flow import multicommodity_flow

CASES = {
    "flow": {
        "100 commodities on a 17 x 17 grid": lambda: multicommodity_flow(17, 100),
        "500 commodities on an 8 x 8 grid": lambda: multicommodity_flow(8, 500),
    },
    # With every asset exposed to every factor, 100,000 assets have an assembled Q of 80 GB.
    "portfolio": {
        "100,000 assets in 1,000 sectors": lambda: factor_portfolio(100_000, 1000, exposures=1),
        "2,000 assets and 20 dense factors": lambda: factor_portfolio(2000, 20),
    },
}


def compare(case, blocks):
    assembled = {
        k: v.to_scipy() if isinstance(v, structured.Block) else v for k, v in blocks.items()
    }
    results = {}

    def solving(name, data):
        return lambda: results.update({name: solvers.solve(problems.QuadraticProgram(**data))})

    forms = {"blocks": blocks, "assembled": assembled}
    times = timing.side_by_side({name: solving(name, forms[name]) for name in forms}, rounds=1)
    one, other = results.values()
    assert one.status == other.status == "optimal"
    assert abs(one.objective - other.objective) <= 1e-6 * (1 + abs(other.objective))
    timing.show(f"{case}, {len(one.x):,} variables", times)
    for name, result in results.items():
        parts = {part: result.times[part] for part in ("analysis", "factorisations", "solves")}
        timing.show(f"    {name}, {result.counts['factor_flops']:.2g} flops a factorisation", parts)
    timing.check("speed over the assembled", times["assembled"] / times["blocks"], at_least=2)


if __name__ == "__main__":
    for kind in [name for name in CASES if name in sys.argv] or CASES:
        for case, make in CASES[kind].items():
            compare(case, make())
    timing.finish()
