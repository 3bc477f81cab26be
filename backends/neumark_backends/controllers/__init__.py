"""Sending a table to a multi-channel source, safely."""
