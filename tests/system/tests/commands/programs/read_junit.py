"""Prints the totals of a JUnit file, and then the name and result of each test case."""

import sys
from xml.etree import ElementTree

suite = ElementTree.parse(sys.argv[1]).getroot()
print(*(suite.get(total) for total in ["tests", "failures", "skipped"]))
for case in suite:
    print(case.get("name"), *(result.tag for result in case))
