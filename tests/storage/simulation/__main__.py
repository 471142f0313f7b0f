"""`python -m tests.storage.simulation COUNT [FIRST_SEED [STEPS]]` runs many histories."""

import sys
import traceback
from collections import Counter

from tests.storage.simulation.history import run

count, first, steps = [*map(int, sys.argv[1:]), *(1000, 0, 60)[len(sys.argv) - 1 :]]
totals, failed = Counter(), []
for seed in range(first, first + count):
    try:
        totals += run(seed, steps)
    except Exception:
        failed.append(seed)
        print(f"seed {seed}: {traceback.format_exc(limit=-3)}", flush=True)
print(f"{count - len(failed)} passed, {len(failed)} failed {failed or ''}")
print(", ".join(f"{number} {name}" for name, number in sorted(totals.items())))
sys.exit(bool(failed))
