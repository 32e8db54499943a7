"""Named queues on the scheduler, which carry any picklable message."""

import pickle
import queue
import threading
from contextlib import suppress
from typing import Any

from distributed import Client, Queue

_STOP = b""


class Outbox:
    """Safe to share between threads. Raises OSError if the scheduler has gone."""

    def __init__(self, client: Client, name: str) -> None:
        self._client = client
        self._queue = Queue(name, client)

    def put(self, message: object) -> None:
        self._queue.put(pickle.dumps(message, pickle.HIGHEST_PROTOCOL))

    def close(self) -> None:
        self._queue.close()


class Inbox(Outbox):
    """A thread does the waiting, since the scheduler logs an error for each wait that times out."""

    def __init__(self, client: Client, name: str) -> None:
        super().__init__(client, name)
        self._arrived: queue.SimpleQueue[bytes | OSError] = queue.SimpleQueue()
        self._reader = threading.Thread(target=self._read, name="tauprobe-inbox", daemon=True)
        self._reader.start()

    def take(self, patience: float) -> list[Any]:
        """All that has come, after waiting up to `patience` seconds for the first."""
        try:
            arrived = [self._arrived.get(timeout=patience)]
        except queue.Empty:
            return []
        arrived += [self._arrived.get() for _ in range(self._arrived.qsize())]
        messages = []
        for item in arrived:
            if isinstance(item, OSError):
                self._arrived.put(item)
                raise item
            messages.append(pickle.loads(item))
        return messages

    def close(self) -> None:
        if self._reader.is_alive() and self._client.status == "running":
            with suppress(OSError, RuntimeError):
                self._queue.put(_STOP)
                self._reader.join(5)
        super().close()

    def _read(self) -> None:
        try:
            while (message := self._queue.get()) != _STOP:
                self._arrived.put(message)
        except BaseException as error:
            # A client that is closing cancels its calls, which is no Exception.
            self._arrived.put(ConnectionError(str(error)))
