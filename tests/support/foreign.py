"""Someone else's Open Inference Protocol server: JSON only, optionally with MLServer's or KServe's quirks."""

import json
import threading

import numpy as np

from support.servers import LoopbackServer


def logistic(table, offset=0.0):
    return 1 / (1 + np.exp(3 * (table[:, 0] - offset)))


class ForeignServer(LoopbackServer):
    """Serves `model`, a function of an (objects, columns) table, as "clf". Attributes may change at any time.

    style "declared": a tensor for each of `columns`, and the output "score".
    style "mlserver": empty metadata; labels unless "predict_proba" is asked for.
    style "kserve": empty metadata, no version, 501 for versioned routes, and always "output-0".
    """

    def __init__(self, model=logistic, style="declared", columns=("m",), tls=None):
        super().__init__(tls)
        self.model, self.style, self.columns = model, style, columns
        self.version = None if style == "kserve" else "v1"
        self.metadata = {}
        """Replaces keys of the model's metadata."""
        self.token = None
        self.intercept = lambda exchange, rows: False
        """Sees each inference request first, and returns true if it has answered."""
        self.tamper = lambda reply: None
        self.batches = []
        """The size of each batch that was scored."""
        self.most_at_once = self._at_once = 0
        self._lock = threading.Lock()

    @property
    def objects(self):
        return sum(self.batches)

    def stage(self, **keys):
        return {"url": self.url, "name": "clf", **keys}

    def handle(self, exchange):
        offered = exchange.headers.get("Authorization")
        if self.token and offered != f"Bearer {self.token}":
            exchange.reply(401, {"detail": f"bad credentials: {offered}"})
        elif exchange.path == "/v2":
            exchange.reply(200, {"name": self.style, "version": "1", "extensions": []})
        elif exchange.path == "/v2/models/clf":
            exchange.reply(200, self._metadata() | self.metadata)
        elif exchange.path == "/v2/models/clf/infer":
            with self._lock:
                self._at_once += 1
                self.most_at_once = max(self.most_at_once, self._at_once)
            try:
                reply = self._infer(exchange, json.loads(exchange.body))
            finally:
                with self._lock:
                    self._at_once -= 1
            if reply is not None:
                exchange.reply(200, reply)
        elif "/versions/" in exchange.path:
            exchange.reply(501, {"error": "not implemented"})
        else:
            exchange.reply(404, b"Not Found")

    def _metadata(self):
        declared = self.style == "declared"
        tensors = [{"name": name, "datatype": "FP64", "shape": [-1]} for name in (*self.columns, "score")]
        return {
            "name": "clf",
            "versions": [],
            "inputs": tensors[:-1] if declared else [],
            "outputs": tensors[-1:] if declared else [],
        }

    def _infer(self, exchange, request):
        table = np.column_stack([np.reshape(t["data"], t["shape"]) for t in request["inputs"]])
        if self.intercept(exchange, len(table)):
            return None
        scores = np.asarray(self.model(table), float)
        self.batches.append(len(table))
        name, datatype = "score", "FP64"
        if self.style == "kserve":
            name = "output-0"
        elif self.style == "mlserver" and request.get("outputs") == [{"name": "predict_proba"}]:
            name, scores = "predict_proba", np.column_stack([1 - scores, scores])
        elif self.style == "mlserver":
            name, datatype, scores = "predict", "INT64", (scores[:, None] > 0.5).astype(int)
        output = {"name": name, "datatype": datatype, "shape": scores.shape, "data": scores.ravel().tolist()}
        reply = {"model_name": "clf", "model_version": self.version, "id": request["id"], "outputs": [output]}
        self.tamper(reply)
        return reply
