"""The recovery study of Libai, Muller and Peres (2009, appendix B), beside their rejection rates.

Their grid is not published. Ours is factorial around their central values, with as many cases as theirs.
"""

import numpy as np
import pandas as pd

import jaxdiff as jd
from benchmarks.measuring import markdown

TIMES = np.arange(1, 21)
CATEGORY = {"p": [0.01, 0.02, 0.04, 0.05], "q": [0.26, 0.34, 0.42, 0.5], "delta": [0.04, 0.08, 0.12, 0.16]}
FIRMS = [
    {"p": [p / 6, p / 3, p / 2], "q": q, "delta": delta, "c": c}
    for p in (0.01, 0.02, 0.03, 0.04, 0.05)
    for q in (0.26, 0.32, 0.38, 0.44, 0.5)
    for delta in CATEGORY["delta"]
    for c in (0.04, 0.08, 0.12)
]
MODELS = {"category": jd.Services(m=1), "firms": jd.Competition(shared=("q", "delta", "c"), m=1)}
PUBLISHED = {
    ("category", "absolute"): {0.02: 3, 0.04: 8, 0.06: 10, 0.1: 10},
    ("category", "relative"): {0.02: 0, 0.04: 2.6, 0.06: 7, 0.1: 14},
    ("firms", "absolute"): {0.01: 2.6, 0.02: 3.6, 0.04: 4.25, 0.06: 5.3},
    ("firms", "relative"): {0.01: 0.4, 0.02: 0.5, 0.04: 2.4, 0.06: 3.9, 0.1: 6.4},
}


def study(name: str, firms: list[dict] = FIRMS) -> pd.DataFrame:
    """The percentage of estimates that differ from the truth at the 5% level."""
    model = MODELS[name]
    grid = firms if name == "firms" else CATEGORY
    rows = {}
    for form in ("absolute", "relative"):
        published = PUBLISHED[name, form]
        found = jd.recovery(model, grid, TIMES, noise=list(published), relative=form == "relative")
        for level, own in found.groupby("noise"):
            rows[name, form, f"{level:.0%}"] = {
                "ours": round(np.average(own.rejected, weights=own.runs - own.failed), 1),
                "published": published[level],
                "failed fits": own.failed.min(),
            }
    return pd.DataFrame.from_dict(rows, "index").rename_axis(["study", "noise", "level"])


if __name__ == "__main__":
    print(markdown(pd.concat(map(study, MODELS))))
