"""Every cost, bound and status against enumeration: `python -m benchmarks.proofs`.

The first studies have extreme numbers. The others have prices, profiles, outages and every kind of candidate, and
each of their cuts is tried on each of their plans.
"""

from __future__ import annotations

import argparse
from collections import Counter

import numpy as np

from tests.search.cuts import judge_cuts
from tests.search.extremes import judge


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=2000)
    parser.add_argument("--cut-cases", type=int, default=400)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    arguments = parser.parse_args()
    cases: Counter[str] = Counter()
    proofs: Counter[str] = Counter()
    faulty = 0
    for seed in range(arguments.first, arguments.first + arguments.cases):
        try:
            method, proved, wrong = judge(seed)
        except Exception as error:
            method, proved, wrong = "crashed", False, [repr(error)]
        cases[method] += 1
        proofs[method] += proved
        faulty += bool(wrong)
        for claim in wrong:
            print(f"seed {seed}, {method}: {claim}", flush=True)
    for method, count in cases.items():
        print(f"{method}: {count} cases, {proofs[method]} proved")
    print(f"{faulty} of {arguments.cases} cases with a wrong cost, bound or status")
    return int(faulty + _faulty_cuts(range(arguments.first, arguments.first + arguments.cut_cases)) > 0)


def _faulty_cuts(seeds: range) -> int:
    shares, faulty = [np.nan], 0
    for seed in seeds:
        try:
            share, wrong = judge_cuts(seed)
        except Exception as error:
            share, wrong = np.nan, [repr(error)]
        shares.append(share)
        faulty += bool(wrong)
        for claim in wrong:
            print(f"seed {seed}, cuts: {claim}", flush=True)
    known = np.array(shares)[np.isfinite(shares)]
    print(f"cuts: {len(known)} cases have a plan that costs more than the copper plate", end="")
    print(f", and the bound covers {known.mean():.0%} of that on average" if len(known) else "")
    print(f"{faulty} of {len(seeds)} cases with a wrong cut or bound")
    return faulty


if __name__ == "__main__":
    raise SystemExit(main())
