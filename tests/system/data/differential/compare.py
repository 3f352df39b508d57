"""Records a sequence on the kernel, has it replayed, and finds the first difference."""

import json
import re
import subprocess
import time
from typing import NamedTuple

from generate import Given
from names import FIXED_PORTS, LOOPBACK
from reference import Reference
from run import Recording, run

KERNEL_TIMEOUT = 30
TIME_WAIT = 65
SECONDS_TO_MINIMISE = 30


class Mismatch(NamedTuple):
    # The kernel's records, up to the call that differs.
    records: list
    expected: str
    seen: str
    kind: str

    def calls(self):
        return [record["call"] for record in self.records]


def show_state(state):
    return " ".join(f"{slot}:{events}" for slot, events in state.items())


def show(record):
    return (
        f"{record['call']:<44} = {record['result']:<30} {show_state(record['state'])}"
    )


def general(text):
    """Removes the details that vary between mismatches with the same cause."""
    text = re.sub(r" crc=\w+|s\d#\d+:", "", text)
    return re.sub(r"\b[1-9]\d*\b", "N", re.sub(r":(P\d|e\d+)", ":port", text))


def first_mismatch(records, replayed):
    for count, expected in enumerate(records, 1):
        seen = replayed[count - 1]
        name, *arguments = expected["call"].split()
        what = f"{name} {arguments[1]}" if name.endswith("sockopt") else name
        what += f" ({expected['subject']})" if expected["subject"] else ""
        results = expected["result"], seen.get("ending") or seen["result"]
        if results[0] != results[1]:
            kind = f"{what} gives {general(results[1])}, not {general(results[0])}"
            if name == "epoll_wait":
                kind = f"epoll_wait {difference_in_events(*results)}"
            return Mismatch(records[:count], *results, kind)
        states = expected["state"], seen["state"]
        if states[0] != states[1]:
            slot = next(s for s in states[0] if states[0][s] != states[1].get(s))
            whose = "it" if arguments[:1] == [slot] else "another"
            wanted, got = (general(state.get(slot, "closed")) for state in states)
            kind = f"after {what}, {whose} polls {got}, not {wanted}"
            return Mismatch(records[:count], *map(show_state, states), kind)
    return None


def difference_in_events(expected, seen):
    expected, seen = (set(text.split()) - {"nothing"} for text in [expected, seen])
    parts = [("lacks", expected - seen), ("adds", seen - expected)]
    return ", ".join(f"{verb} {general(min(it))}" for verb, it in parts if it)


def fixed_ports():
    """Yields the first of each run's fixed ports. They are not ephemeral, and not in TIME-WAIT."""
    while True:
        started = time.monotonic()
        yield from range(2000, 32_000, len(FIXED_PORTS))
        time.sleep(max(0, started + TIME_WAIT - time.monotonic()))


class Comparison:
    def __init__(self, replayer, over_ipx):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        self.replayer = subprocess.Popen(replayer, **pipes)
        self.over_ipx = over_ipx
        self.ports = fixed_ports()

    def close(self):
        self.replayer.communicate(timeout=KERNEL_TIMEOUT)

    def record(self, source):
        def attempt():
            script = Recording(source, Reference(self.over_ipx))
            return run(script, LOOPBACK, next(self.ports), LOOPBACK[0], KERNEL_TIMEOUT)

        records = with_distinct_ports(attempt)
        assert all("call" in record for record in records), records[-5:]
        return records

    def replay(self, records, patience):
        def attempt():
            request = json.dumps([records, next(self.ports), patience])
            print(request, file=self.replayer.stdin, flush=True)
            return json.loads(self.replayer.stdout.readline())

        return with_distinct_ports(attempt)

    def minimise(self, mismatch, patience):
        """Minimises a sequence: removes ever shorter runs of calls while the same mismatch remains."""
        deadline = time.monotonic() + SECONDS_TO_MINIMISE
        for length in [32, 16, 8, 4, 2, 1, 2, 1]:
            end = len(mismatch.records) - 1
            while end > 0 and time.monotonic() < deadline:
                calls, start = mismatch.calls(), max(0, end - length)
                records = self.record(Given(calls[:start] + calls[end:]))
                shorter = first_mismatch(records, self.replay(records, patience))
                if shorter and shorter.kind == mismatch.kind:
                    mismatch = shorter
                end = min(start, len(mismatch.records) - 1)
        return mismatch


def with_distinct_ports(attempt):
    """Repeats `attempt` if the kernel happened to assign the same ephemeral port twice in it."""
    for _ in range(5):
        records = attempt()
        if not records or "came up twice" not in records[-1].get("ending", ""):
            break
    return records
