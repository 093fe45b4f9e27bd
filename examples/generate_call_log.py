"""Write a synthetic call log to try the `jaxq` command on. No real calls are in it.

Usage: python examples/generate_call_log.py FILE
"""

import argparse
import csv
import datetime
from pathlib import Path

import numpy as np

CALLS = 2000
ARRIVALS_PER_HOUR = 120
SHARE_UNSERVED = 0.05


def write_log(path: Path) -> None:
    random = np.random.default_rng(0)
    arrivals = np.cumsum(random.exponential(3600 / ARRIVALS_PER_HOUR, CALLS))
    handle_times = np.ceil(random.lognormal(mean=4.8, sigma=0.9, size=CALLS)).astype(int)
    served = random.random(CALLS) >= SHARE_UNSERVED
    opening = datetime.datetime(2025, 1, 6, 6)
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(["synthetic_call", "arrived", "outcome", "handle_seconds"])
        for call in range(CALLS):
            arrived = opening + datetime.timedelta(seconds=round(arrivals[call]))
            outcome = ("served", handle_times[call]) if served[call] else ("hung up", 0)
            writer.writerow([call + 1, arrived.isoformat(), *outcome])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Write a synthetic call log.")
    parser.add_argument("file", type=Path)
    path = parser.parse_args().file
    write_log(path)
    print(f"Wrote {CALLS:,} synthetic calls to {path}.")
