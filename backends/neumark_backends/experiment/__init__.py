"""Experiments: what the detectors will count, whether they did, and how chips will vary."""
