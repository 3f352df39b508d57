"""Parses stdin with Prometheus's own client library, and prints each sample as JSON."""

import json
import sys

from prometheus_client.parser import text_string_to_metric_families

families = list(text_string_to_metric_families(sys.stdin.read()))
names = [family.name for family in families]
assert len(names) == len(set(names)), "a metric's samples are not together"
samples = [
    {
        "name": sample.name,
        "type": family.type,
        "help": family.documentation,
        "labels": sample.labels,
        "value": int(sample.value),
    }
    for family in families
    for sample in family.samples
]
json.dump(samples, sys.stdout)
