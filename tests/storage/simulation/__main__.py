"""`python -m tests.storage.simulation [--accidents | --rekeys] COUNT [FIRST_SEED [STEPS]]`"""

import logging
import sys
import traceback
from collections import Counter

from tests.storage.simulation.accidents import Accidents
from tests.storage.simulation.history import History, run
from tests.storage.simulation.rekeys import Rekeys

numbers = [int(word) for word in sys.argv[1:] if not word.startswith("--")]
kind = Accidents if "--accidents" in sys.argv else Rekeys if "--rekeys" in sys.argv else History
count, first, steps = [*numbers, *(1000, 0, 60)[len(numbers) :]]
logging.disable()
totals, failed = Counter(), []
for seed in range(first, first + count):
    try:
        totals += run(seed, steps, kind=kind)
    except Exception:
        failed.append(seed)
        print(f"seed {seed}: {traceback.format_exc(limit=-3)}", flush=True)
print(f"{count - len(failed)} passed, {len(failed)} failed {failed or ''}")
print(", ".join(f"{number} {name}" for name, number in sorted(totals.items())))
sys.exit(bool(failed))
