"""Contests with other packages, at equal true accuracy.

Each ``with_<package>.py`` has ``ENTRIES = {work: {method: (prepare, settings)}}``. The settings run
from coarse to fine; ``prepare(setting)`` states the problem and returns the call that solves it.
The peers' files run in an environment without hjb, so this one imports nothing.
"""
