"""Strategies: ways to choose a measurement for an ensemble."""
