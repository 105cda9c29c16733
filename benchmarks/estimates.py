"""How often the tools that have no bound on their error are wrong without saying so.

A *silent miss* is a true error over twice the estimate, with no warning. At most 2% of the cases
may be silent misses, and at most 10% of the good results may warn. Each tool has a module
``estimates_NAME`` with its seeded cases, which says what a good result is. They need no data files.
"""

from __future__ import annotations

import argparse
import importlib
import warnings
from collections import Counter, defaultdict

from common import table

import tensorly_ttt as ttt

TOOLS = ["completion", "cross", "robust", "surrogate"]
HEADINGS = ["cases", "warned", "silent misses", "good", "good but warned"]


def tally(tool: str) -> dict[str, Counter[str]]:
    families: dict[str, Counter[str]] = defaultdict(Counter)
    for family, run in importlib.import_module(f"estimates_{tool}").cases():
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            is_miss, is_good = run()
        kinds = (ttt.AccuracyWarning, ttt.ConvergenceWarning)
        warned = any(issubclass(each.category, kinds) for each in caught)
        outcomes = [True, warned, is_miss and not warned, is_good, is_good and warned]
        families[family].update(dict(zip(HEADINGS, map(int, outcomes), strict=True)))
    return families


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=TOOLS, default=TOOLS)
    for tool in parser.parse_args().only:
        families = tally(tool)
        total = sum(families.values(), Counter[str]())
        counts = families | {"all": total}
        rows = [[name, *(each[key] for key in HEADINGS)] for name, each in counts.items()]
        misses = total["silent misses"] / total["cases"]
        alarms = total["good but warned"] / total["good"]
        title = f"{tool}: {misses:.1%} silent misses; {alarms:.1%} of the good results warn"
        table(title, ["family", *HEADINGS], rows)


if __name__ == "__main__":
    main()
