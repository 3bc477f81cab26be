from types import SimpleNamespace

import pytest


@pytest.fixture(autouse=True)
def no_waits_for_hardware(monkeypatch):
    """The emulators follow a setting at once, and send a whole reply in one piece."""
    for name, value in {
        "instruments.qontrol_source._LATE_ERRORS_S": 0.002,
        "instruments.qontrol_source._NEXT_MODULE_S": 0.002,
        "instruments.qontrol_link._SLICE_S": 0.002,
        "instruments.visa_link._OLD_REPLY_S": 0.001,
        "instruments.heaters._RECONNECTING_S": 0.05,
        "instruments.scpi_source.time": SimpleNamespace(sleep=lambda _: None),
        "emulator.line_server._POLL_S": 0.003,
    }.items():
        monkeypatch.setattr(f"neumark_backends.lab.{name}", value)
