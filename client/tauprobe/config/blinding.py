"""The [blinding] table, and the secret key from which the hidden offsets follow. See docs/blinding.md."""

import base64
import hashlib
import json
import os
import secrets
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field

from tauprobe.errors import DataError
from tauprobe.section import Section

KEY_FILE = "blinding.key"
"""The name that `tauprobe init --blind` gives it."""


class BlindingSection(Section):
    key_file: str
    ranges: dict[str, Annotated[float, Field(gt=0)]] = Field(default_factory=dict)
    """The largest offset of each named parameter, in place of its default or in addition to the defaults."""


class Key:
    """The text of a key file. It is neither printed nor pickled: a pickle holds the file's path."""

    def __init__(self, path: Path) -> None:
        self.path = path.absolute()
        advice = "A blinded study never runs without it. Restore it from a copy"
        try:
            # An editor or Git may add a byte-order mark or change the line ending.
            secret = path.read_bytes().removeprefix(b"\xef\xbb\xbf").strip()
        except OSError as error:
            raise DataError(f"cannot read the blinding key {path}: {error.strerror}. {advice}") from None
        if not secret:
            raise DataError(f"the blinding key {path} is empty. {advice}")
        self._hash = hashlib.shake_256(secret + b"\0")

    def __reduce__(self) -> tuple[type["Key"], tuple[Path]]:
        return Key, (self.path,)

    @property
    def fingerprint(self) -> str:
        """Tells two keys apart, and says nothing about their offsets."""
        return self._bytes("fingerprint", 6).hex()

    def uniform(self, label: str) -> float:
        """A number between −1 and 1, which is the same for this key and label on any machine."""
        return int.from_bytes(self._bytes(f"offset {label}", 6), "big") / 2**47 - 1

    def encrypt(self, document: dict[str, Any]) -> dict[str, str]:
        """A stream cipher: the JSON text, XOR the hash of the key and a nonce."""
        nonce = secrets.token_hex(12)
        cipher = self._xor(json.dumps(document, allow_nan=False).encode(), nonce)
        return {"nonce": nonce, "encrypted": base64.b64encode(cipher).decode()}

    def decrypt(self, stored: dict[str, str]) -> Any:
        return json.loads(self._xor(base64.b64decode(stored["encrypted"]), stored["nonce"]))

    def _xor(self, text: bytes, nonce: str) -> bytes:
        return bytes(a ^ b for a, b in zip(text, self._bytes(f"cipher {nonce}", len(text)), strict=True))

    def _bytes(self, purpose: str, count: int) -> bytes:
        state = self._hash.copy()
        state.update(purpose.encode())
        return state.digest(count)


def write_new_key(path: Path) -> bool:
    """Write a random key, unless the file exists: a key that is replaced cannot be recovered."""
    if os.path.lexists(path):
        return False
    with path.open("x", encoding="ascii") as file:
        file.write(secrets.token_hex(32) + "\n")
    return True
