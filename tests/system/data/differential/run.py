"""Runs one sequence of calls in a process of its own, and returns a record of each.

After `fork` the child makes the calls up to `exit`, and then the parent goes on.
"""

import json
import os
import pickle
import signal
import socket
import time
import traceback

import libc
from calls import Calls
from names import Addresses, PortReused
from reference import role

# These send nothing, and change nothing that another socket could notice.
QUERIES = ("get", "poll", "select", "epoll", "fion", "setf", "fork")


class Barrier:
    """Waits for effects of earlier calls that polling cannot detect.

    The arrival of a second datagram in a queue is such an effect. The barrier sends datagrams to
    itself, through the node if there is one. The daemon serves every ready socket before it
    waits again, so each datagram that comes back through it proves one more turn of its loop.
    """

    # Enough for the three segments of a handshake and the event that reports it.
    TURNS = 4

    def __init__(self, host):
        self.socket = socket.socket(type=socket.SOCK_DGRAM)
        self.socket.bind((host, 0))
        self.address = self.socket.getsockname()
        self.datagrams = 0

    def cross(self):
        for _ in range(self.TURNS):
            self.socket.sendto(b"x", self.address)
            self.socket.recv(1)
        self.datagrams += self.TURNS


class Recording:
    """Records the result of each call on the kernel."""

    def __init__(self, source, reference):
        self.source, self.reference = source, reference

    def next(self, calls, is_child):
        while line := self.source.next(calls, is_child):
            name, *arguments = line.split()
            if name in ["fork", "exit"]:
                is_admitted = is_child == (name == "exit")
                self.reference.differences.has_forked = True
            elif is_child and name in ["close", "dup2", "rebind"]:
                # The parent would still hold the socket, where the child cannot watch it.
                is_admitted = False
            elif is_child and name == "epoll_ctl" and self.reference.over_ipx:
                # The library follows a registration in the process that made it, and its children.
                is_admitted = False
            else:
                is_admitted = self.reference.admits(calls, name, *arguments)
            if is_admitted:
                subject = calls.slots.get(arguments[0]) if arguments else None
                self.subject = subject and f"{role(subject)} {subject.protocol}"
                return line
        self.subject = None
        return "exit" if is_child else None

    def complete(self, run, record):
        if not record["call"].startswith(QUERIES):
            self.reference.settle(run.calls, run.barrier, run.patience)
        record |= {"subject": self.subject, "state": run.calls.readiness()}
        return True


class Replay:
    """Repeats a recording, and waits after each call until the sockets' state matches it."""

    def __init__(self, records, patience):
        self.records, self.patience = list(records), patience

    def next(self, calls, _is_child):
        if not self.records:
            return None
        self.expected = self.records.pop(0)
        calls.awaited = self.expected["result"].count("#"), self.patience
        return self.expected["call"]

    def complete(self, run, record):
        if record["result"] != self.expected["result"]:
            return False
        deadline, pause = time.monotonic() + self.patience, 0.0005
        if not record["call"].startswith(QUERIES):
            run.barrier.cross()
        while True:
            is_last = time.monotonic() > deadline
            record["state"] = run.calls.readiness()
            if record["state"] == self.expected["state"] or is_last:
                return record["state"] == self.expected["state"]
            time.sleep(pause)
            pause = min(2 * pause, 0.05)
            run.barrier.cross()


class Run:
    def __init__(self, script, addresses, barrier_host, patience, output):
        self.script, self.patience, self.output = script, patience, output
        self.set_alarm()
        self.barrier = Barrier(barrier_host)
        self.calls = Calls(addresses)

    def set_alarm(self):
        """SIGALRM ends the process if a call blocks that should not."""
        signal.setitimer(signal.ITIMER_REAL, 2 * self.patience + 1)

    def report(self, record):
        os.write(self.output, json.dumps(record).encode() + b"\n")

    def finish(self, line, result):
        record = {"call": line, "result": result}
        goes_on = self.script.complete(self, record)
        self.report(record | {"barrier": self.barrier.datagrams})
        if not goes_on:
            os._exit(0)
        self.calls.edges.note(self.calls.slots, record["state"])

    def steps(self, is_child=False):
        while (line := self.script.next(self.calls, is_child)) not in [None, "exit"]:
            self.set_alarm()
            if line == "fork":
                self.fork()
            else:
                self.finish(line, self.calls.make(*line.split()))

    def fork(self):
        """Has a child make the calls up to `exit`, and then takes over the child's bookkeeping."""
        handover = os.memfd_create("handover")

        def child():
            self.set_alarm()
            self.finish("fork", "ok")
            self.steps(is_child=True)
            # One at a time, since the order in which a node sees several closes is not defined.
            for slot in sorted(self.calls.slots):
                self.calls.close(slot)
                self.barrier.cross()
            learnt = (
                self.script,
                self.calls.addresses,
                self.calls.edges,
                self.calls.step,
                self.barrier.datagrams,
            )
            os.write(handover, pickle.dumps(learnt))

        signal.setitimer(signal.ITIMER_REAL, 0)
        learnt = in_child(child, self.output, handover)
        if not learnt:
            os._exit(0)
        self.script, self.calls.addresses, self.calls.edges, *counts = pickle.loads(
            learnt
        )
        self.calls.step, self.barrier.datagrams = counts
        self.set_alarm()
        self.finish("exit", "ok")


def in_child(work, output, answer):
    """Does `work` in a child, and returns what that wrote to the file `answer`."""

    def report(ending):
        os.write(output, json.dumps({"ending": ending}).encode() + b"\n")

    pid = os.fork()
    if pid == 0:
        try:
            work()
        except PortReused:
            report("an ephemeral port came up twice")
        except BaseException:
            report(traceback.format_exc())
        finally:
            os._exit(0)
    _, status = os.waitpid(pid, 0)
    if os.WIFSIGNALED(status):
        name = signal.Signals(os.WTERMSIG(status)).name
        report("blocks" if name == "SIGALRM" else name)
    with open(answer, "rb") as file:
        file.seek(0)
        return file.read()


def run(script, own, first_port, barrier_host, patience):
    output = os.memfd_create("records")

    def work():
        # Loopback keeps packets in order only within one processor's queue.
        os.sched_setaffinity(0, [libc.call("sched_getcpu")])
        Run(script, Addresses(own, first_port), barrier_host, patience, output).steps()

    return [json.loads(line) for line in in_child(work, output, output).splitlines()]
