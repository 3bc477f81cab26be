"""What the emulators share: their loads, and a thread that serves a pseudo-terminal or a port of this computer."""

import io
import os
import selectors
import socket
import threading
from abc import ABC, abstractmethod
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from functools import partial
from typing import Self

from neumark.errors import InputError
from neumark_backends.chip.model.chip import Chip
from neumark_backends.chip.model.heater import Resistor
from neumark_backends.choices import FAULTS

_POLL_S = 0.02
# Longer than the time that Neumark waits for a reply unless told otherwise.
LATE_REPLY_S = 1.5
_DUMMY = Resistor(1000.0)
_BROKEN = {"open": Resistor(1e9), "short": Resistor(1.0)}


def channel_loads(chip: Chip | None, count: int, faults: Mapping[int, str]) -> list[Resistor]:
    """The chip's heaters, and 1 kΩ on every other channel."""
    if not set(faults.values()) <= set(FAULTS):
        raise InputError(f"the emulator knows the faults {', '.join(FAULTS)}")
    if not set(faults) <= set(range(count)):
        raise InputError(f"a fault needs a channel between 0 and {count - 1}")
    heaters = {heater.channel: heater.resistor for heater in (chip.heaters if chip else ())}
    return [_BROKEN.get(faults.get(channel, ""), heaters.get(channel, _DUMMY)) for channel in range(count)]


class LineServer(ABC):
    """In a `with` block, each line that arrives is passed to `answer`, and its result is sent back as it is.

    `received` lists every line, and `latency_s` delays every reply. Windows always uses `tcp`.
    """

    byte_s = 0.0  # where there is latency, each byte adds this

    def __init__(self, *, tcp: bool, latency_s: float = 0.0) -> None:
        self._tcp, self.latency_s = tcp, latency_s
        self.received: list[str] = []
        self.port = self.resource = ""  # as `QontrolSource` and PyVISA write the address
        self._stop = threading.Event()

    @abstractmethod
    def answer(self, line: str) -> str: ...

    def take_line(self, pending: bytearray) -> str | None:
        """Remove the first command from the bytes that have arrived, if it is whole."""
        if (end := pending.find(b"\n")) < 0:
            return None
        line = pending[:end].decode("ascii", "replace")
        del pending[: end + 1]
        return line

    def __enter__(self) -> Self:
        self._closing = ExitStack()
        self._selector = self._closing.enter_context(selectors.DefaultSelector())
        try:
            (self._listen if self._tcp else self._open_terminal)()
        except (ImportError, AttributeError):  # this system has no pseudo-terminals
            self._listen()
        self._stop.clear()
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stop.set()
        self._thread.join()
        self._closing.close()

    def pause(self, seconds: float) -> None:
        self._stop.wait(seconds)

    def _serve(self) -> None:
        while not self._stop.is_set():
            for key, _ in self._selector.select(_POLL_S):
                key.data()

    def _open_terminal(self) -> None:
        import tty

        device, host = os.openpty()
        self._closing.callback(os.close, host)
        tty.setraw(host)
        os.set_blocking(device, False)
        self.port = os.ttyname(host)
        self.resource = f"ASRL{self.port}::INSTR"
        self._talk_on(io.FileIO(device, "r+"))

    def _listen(self) -> None:
        listener = self._closing.enter_context(socket.create_server(("127.0.0.1", 0)))
        number = listener.getsockname()[1]
        self.port, self.resource = f"socket://127.0.0.1:{number}", f"TCPIP::127.0.0.1::{number}::SOCKET"
        self._selector.register(listener, selectors.EVENT_READ, partial(self._accept, listener))

    def _accept(self, listener: socket.socket) -> None:
        with listener.accept()[0] as client:  # the connection lasts as long as its file
            client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
            client.setblocking(False)
            self._talk_on(client.makefile("rwb", buffering=0))

    def _talk_on(self, stream: io.RawIOBase) -> None:
        self._closing.enter_context(stream)
        self._selector.register(stream, selectors.EVENT_READ, partial(self._hear, stream, bytearray()))

    def _hear(self, stream: io.RawIOBase, pending: bytearray) -> None:
        """Answer what has arrived, or hang up if the other end has."""
        with suppress(OSError):
            if data := stream.read(4096):
                pending += data
                while (line := self.take_line(pending)) is not None:
                    self._send(stream, self.answer(line).encode(), len(data))
                return
        self._selector.unregister(stream)
        stream.close()

    def _send(self, stream: io.RawIOBase, reply: bytes, bytes_heard: int) -> None:
        if reply and self.latency_s:
            self.pause(self.latency_s + self.byte_s * (bytes_heard + len(reply)))
        while reply and not self._stop.is_set():
            if not (sent := stream.write(reply) or 0):
                self.pause(_POLL_S)
            reply = reply[sent:]
