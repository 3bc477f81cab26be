"""Progress on stderr: once work has taken a while, its latest step every few seconds."""

import logging
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

import click

from neumark.errors import printable

_INTERVAL_S = 2.0


class _Latest(logging.Handler):
    record: logging.LogRecord | None = None

    def emit(self, record: logging.LogRecord) -> None:
        self.record = record


@contextmanager
def showing_progress() -> Iterator[None]:
    latest, done, start = _Latest(), threading.Event(), time.monotonic()

    def report() -> None:
        while not done.wait(_INTERVAL_S):
            if latest.record and not hasattr(latest.record, "is_question"):
                click.echo(f"[{time.monotonic() - start:3.0f} s] {printable(latest.record.getMessage())}", err=True)

    loggers = [logging.getLogger(name) for name in ("neumark", "neumark_backends")]
    for logger in loggers:
        logger.setLevel(logging.INFO)
        logger.addHandler(latest)
        logger.propagate = False
    threading.Thread(target=report, daemon=True).start()
    try:
        yield
    finally:
        done.set()
        for logger in loggers:
            logger.removeHandler(latest)
