"""Measure a post office on loopback: `python -m bench.office`. Needs Linux."""
