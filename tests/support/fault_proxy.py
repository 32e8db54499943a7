"""A proxy that fails a share of the requests, in every way that a client should outlast."""

import http.client
import itertools
import random
import threading
from collections import Counter
from contextlib import closing
from urllib.parse import urlsplit

from support.servers import LoopbackServer

FAULTS = ("reset", "stall", "429", "500", "502", "503", "504", "reset after serving", "truncated")
_PASSED_ON = ("content-type", "inference-header-content-length", "authorization")


class FaultProxy(LoopbackServer):
    """A stalled request is never answered, so give the stage a short `timeout`."""

    def __init__(self, target, share=0.3, faults=FAULTS, seed=0):
        super().__init__()
        self.injected = Counter()
        self.requests = 0
        self._target, self._share = urlsplit(target).netloc, share
        self._faults = itertools.cycle(faults)
        self._random = random.Random(seed)
        self._lock = threading.Lock()

    def handle(self, exchange):
        with self._lock:
            self.requests += 1
            fault = next(self._faults) if self._random.random() < self._share else None
            self.injected.update([fault] if fault else [])
        if fault == "stall":
            self.closing.wait()
        if fault in ("reset", "stall"):
            exchange.reset()
        elif fault in ("429", "503"):
            exchange.reply(int(fault), {"error": "busy"}, {"Retry-After": 0})
        elif fault in ("500", "502", "504"):
            exchange.reply(int(fault), b"<html>Something went wrong</html>")
        else:
            status, body, headers = self._forward(exchange)
            if fault == "reset after serving":
                exchange.reset()
            else:
                exchange.reply(status, body, headers, truncate=fault == "truncated")

    def _forward(self, exchange):
        with closing(http.client.HTTPConnection(self._target)) as upstream:
            upstream.request(exchange.command, exchange.path, exchange.body or None, _some(exchange.headers))
            response = upstream.getresponse()
            return response.status, response.read(), _some(response.headers)


def _some(headers):
    return {name: value for name, value in headers.items() if name.lower() in _PASSED_ON}
