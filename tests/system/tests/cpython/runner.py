"""Runs CPython's own tests, and prints a line of JSON with the outcome of each.

    runner.py IPV4 IPV6 NAME...

IPV4 and IPV6 take the place of the loopback addresses in the tests' source. A NAME is a module, a
class or a test, such as test_socket.BasicTCPTest.
"""

import ast
import faulthandler
import gc
import importlib.machinery
import json
import os
import resource
import select
import signal
import socket
import ssl
import sys
import tempfile
import unittest
from collections.abc import Iterator
from types import CodeType
from typing import Any
from unittest import mock

# Twice as long as CPython's tests wait for anything themselves.
SECONDS_FOR_A_TEST = 60

# These tests only format fixed addresses, so their literals must not be replaced.
ADDRESS_CONVERSIONS = {"testStringToIPv6", "test_parse_all_sans"}

# A network namespace does not confine AF_VSOCK, so parallel runs would share this test's port. The
# runner leaves it out.
UNCONFINED = {"test_socket.ThreadedVSOCKSocketStreamTest.testStream"}


class ReplaceStrings(ast.NodeTransformer):
    def __init__(self, replacements: dict[str, str]) -> None:
        self.replacements = replacements

    def visit_FunctionDef(self, node: ast.FunctionDef) -> ast.AST:
        return node if node.name in ADDRESS_CONVERSIONS else self.generic_visit(node)

    def visit_Constant(self, node: ast.Constant) -> ast.AST:
        if isinstance(node.value, str):
            for old, new in self.replacements.items():
                # An error message that a test expects has the address in quotes.
                quoted = node.value.replace(repr(old), repr(new))
                node.value = new if node.value == old else quoted
        return node


def replace_in_test_modules(replacements: dict[str, str]) -> None:
    """Changes these strings in each module of the package `test` as it is imported."""
    loader = importlib.machinery.SourceFileLoader
    unchanged = loader.get_code

    def get_code(
        self: importlib.machinery.SourceFileLoader, name: str
    ) -> CodeType | None:
        if not name.startswith("test."):
            return unchanged(self, name)
        tree = ast.parse(self.get_data(self.path), self.path)
        ReplaceStrings(replacements).visit(tree)
        return compile(tree, self.path, "exec")

    mock.patch.object(loader, "get_code", get_code).start()


def give_test_selectors_tcp(address: str) -> None:
    """Makes test_selectors use TCP. Its own Unix socket pairs never touch a node."""

    def tcp_pair() -> tuple[socket.socket, socket.socket]:
        with socket.create_server((address, 0)) as listener:
            client = socket.create_connection(listener.getsockname())
            return client, listener.accept()[0]

    mock.patch("test.test_selectors.socketpair", tcp_pair).start()
    # One test opens descriptors up to the limit, to get past FD_SETSIZE. A low limit keeps it
    # quick.
    resource.setrlimit(resource.RLIMIT_NOFILE, (1024, 1536))


def wait_for_reset_before_tls() -> None:
    """Makes `wrap_socket` wait until its connection has been reset.

    The tests in TestPreHandshakeClose assume that the reset has arrived by the time the peer's
    `close` returns. That is true only of the kernel's loopback: a packet on a network takes time.
    """
    wrap_socket = ssl.SSLContext.wrap_socket

    def wait_and_wrap(
        self: ssl.SSLContext, connection: socket.socket, **keywords: Any
    ) -> ssl.SSLSocket:
        poll = select.poll()
        poll.register(connection, select.POLLHUP)
        poll.poll()
        return wrap_socket(self, connection, **keywords)

    mock.patch.object(ssl.SSLContext, "wrap_socket", wait_and_wrap).start()


def flatten(suite: unittest.TestSuite) -> Iterator[unittest.TestCase]:
    for test in suite:
        if isinstance(test, unittest.TestSuite):
            yield from flatten(test)
        else:
            yield test


def run_here(test: unittest.TestCase) -> str:
    if type(test).__name__ == "TestPreHandshakeClose":
        wait_for_reset_before_tls()
    result = unittest.TestResult()
    unittest.TestSuite([test]).run(result)
    for _, traceback in result.errors + result.failures:
        print(traceback)
    if not result.wasSuccessful():
        return "failed"
    return "skipped" if result.skipped else "passed"


def run_in_child(test: unittest.TestCase) -> tuple[str, str]:
    """Runs a test in a child, so that a hang, crash or stray thread cannot affect the next."""
    outcomes = ["passed", "skipped", "failed"]
    # The child reports its outcome by an exit code from here up, which no crash or timeout uses.
    first_code = 10
    with tempfile.TemporaryFile("w+", errors="replace") as output:
        child = os.fork()
        if child == 0:
            os.setpgid(0, 0)
            os.dup2(output.fileno(), 1)
            os.dup2(output.fileno(), 2)
            faulthandler.enable()
            faulthandler.dump_traceback_later(SECONDS_FOR_A_TEST, exit=True)
            outcome = run_here(test)
            sys.stdout.flush()
            os._exit(first_code + outcomes.index(outcome))
        # Do not reap the child yet: its id must stay valid for killpg.
        os.waitid(os.P_PID, child, os.WEXITED | os.WNOWAIT)
        os.killpg(child, signal.SIGKILL)
        code = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        output.seek(0)
        outcome = dict(enumerate(outcomes, first_code)).get(code, "hung or crashed")
        return outcome, output.read()


def main() -> None:
    ipv4, ipv6, *names = sys.argv[1:]
    if (ipv4, ipv6) != ("127.0.0.1", "::1"):
        replace_in_test_modules({"127.0.0.1": ipv4, "::1": ipv6})

    # As under regrtest, this leaves out the tests that need the Internet or gigabytes of memory.
    mock.patch("test.support.use_resources", []).start()

    if any(name.startswith("test_selectors") for name in names):
        give_test_selectors_tcp(ipv4)

    loader = unittest.TestLoader()
    suite = loader.loadTestsFromNames([f"test.{name}" for name in names])
    if loader.errors:
        sys.exit("\n".join(map(str, loader.errors)))
    # Otherwise each child's garbage collector would write to every page, and so copy it.
    gc.freeze()
    for test in flatten(suite):
        name = test.id().removeprefix("test.")
        if name in UNCONFINED:
            continue
        outcome, output = run_in_child(test)
        line = {"test": name, "outcome": outcome, "output": output}
        print(json.dumps(line), flush=True)


if __name__ == "__main__":
    main()
