"""python -m tests.delivery.simulation COUNT [FIRST SEED]"""

import sys
import time
from collections import Counter

from tests.delivery.simulation.history import run

count, first = int(sys.argv[1]), int(sys.argv[2]) if len(sys.argv) > 2 else 0
fates, failed = Counter(), []
for done, seed in enumerate(range(first, first + count), 1):
    try:
        fates += run(seed)
    except AssertionError as error:
        failed.append(seed)
        print(error, flush=True)
    if done % 500 == 0 or done == count:
        print(
            f"{done} histories in {time.process_time():.0f} s of CPU; failed: {failed}; {dict(fates)}",
            flush=True,
        )
sys.exit(bool(failed))
