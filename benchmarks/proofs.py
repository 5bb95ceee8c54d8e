"""Every cost, bound and status against enumeration, on studies with extreme numbers: `python -m benchmarks.proofs`."""

from __future__ import annotations

import argparse
from collections import Counter

from tests.search.extremes import judge


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=2000)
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
    return int(faulty > 0)


if __name__ == "__main__":
    raise SystemExit(main())
