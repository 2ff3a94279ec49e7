"""The README's picture.

python -m benchmarks.picture
"""

from pathlib import Path

import adamc_jax as am

from .common import set_up
from .suites import reliability

if __name__ == "__main__":
    set_up()
    case = next(case for case in reliability.CASES if case.name == "four-branch")
    result = case.solve(key=0, family="mixture")
    ax = am.plot.proposal(result, limits=[(-6, 6), (-6, 6)])
    ax.set(title=f"P = {result.value:.6f} ± {result.stderr:.6f}", aspect="equal")
    ax.figure.savefig(
        Path(__file__).parent.parent / "docs" / "proposal.png", dpi=100, bbox_inches="tight"
    )
