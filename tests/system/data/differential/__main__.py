"""Compares random sequences of socket calls on the kernel with a replay of the same calls.

    differential                        against the kernel again
    differential ip IPX_PROGRAM NAME    under `ipx run`, to loopback
    differential ipx IPX_PROGRAM NAME   under `ipx run`, to the node NAME

tests/system/tests/socket_api/differential.rs runs it, and lists the variables that it reads.
"""

import json
import os
import sys
from pathlib import Path

from calls import RECEIVES
from compare import Comparison, first_mismatch, show
from generate import Given, Seeded

SEEDS = "0..100"
TIMEOUT = 20
# Each mismatch costs one timeout, so use this one when many are expected. A short timeout can only
# add mismatches, and never hide one.
SHORT_TIMEOUT = 0.15


def setting(name, default=""):
    return os.environ.get(f"DIFFERENTIAL_{name}", default)


def sources():
    if setting("CALLS"):
        return [("given", Given(line.strip() for line in setting("CALLS").split(";")))]
    first, _, end = setting("SEEDS", SEEDS).partition("..")
    seeds = range(int(first), int(end or int(first) + 1))
    return [(seed, Seeded(seed, setting("WITHOUT"))) for seed in seeds]


def describe(mismatch):
    lines = [f"  {show(record)}" for record in mismatch.records]
    lines += [f"  the kernel: {mismatch.expected}", f"  the replay: {mismatch.seen}"]
    lines += [f'  DIFFERENTIAL_CALLS="{"; ".join(mismatch.calls())}"']
    return "\n".join(lines)


def count_traffic(totals, records):
    for record in records:
        name, result = record["call"].split()[0], record["result"]
        totals["calls"] += 1
        totals["accepted"] += name.startswith("accept") and result.startswith("ok")
        if name in RECEIVES and record["subject"].endswith("udp"):
            has_data = result[0] in "123456789"
            totals["datagrams"] += has_data and "PEEK" not in record["call"]


def summarise(comparison, kinds):
    ranked = sorted(kinds.items(), key=lambda item: -len(item[1]))
    for kind, found in ranked:
        seed, shortest = min(found, key=lambda it: len(it[1].records))
        if setting("SUMMARY") == "minimised":
            shortest = comparison.minimise(shortest, SHORT_TIMEOUT)
            print(f"minimised seed {seed}", flush=True)
        print(f"{len(found):4} times, as in seed {seed}: {kind}", file=sys.stderr)
        if setting("SUMMARY") == "minimised":
            print(describe(shortest), file=sys.stderr)


def main(way="kernel", ipx=None, node=None):
    """`patience`, here and in the other modules, is the seconds to wait for a call's effect."""
    replayer = [sys.executable, "-B", str(Path(__file__).with_name("replayer.py"))]
    if way != "kernel":
        replayer = [ipx, "run", "--", *replayer, node, way]
    comparison = Comparison(replayer, over_ipx=way == "ipx")
    patience = float(
        setting("TIMEOUT", SHORT_TIMEOUT if setting("SUMMARY") else TIMEOUT)
    )
    totals = dict.fromkeys(["calls", "accepted", "datagrams"], 0)
    kinds, all_sources = {}, sources()
    for seed, source in all_sources:
        records = comparison.record(source)
        replayed = comparison.replay(records, patience)
        mismatch = first_mismatch(records, replayed)
        count_traffic(totals, records)
        totals["datagrams"] += replayed[-1].get("barrier", 0) if replayed else 0
        print(f"seed {seed}", flush=True)
        if mismatch and setting("SUMMARY"):
            kinds.setdefault(mismatch.kind, []).append((seed, mismatch))
        elif mismatch:
            if seed != "given":
                mismatch = comparison.minimise(mismatch, SHORT_TIMEOUT)
            sys.exit(f"seed {seed}: {mismatch.kind}\n{describe(mismatch)}")
        elif len(all_sources) == 1:
            print(*map(show, records), sep="\n", file=sys.stderr)
    summarise(comparison, kinds)
    comparison.close()
    if kinds:
        sys.exit(f"{sum(map(len, kinds.values()))} of {len(all_sources)} seeds differ")
    print(json.dumps(totals))


main(*sys.argv[1:])
