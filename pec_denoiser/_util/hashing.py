"""Digests that tell whether two things are the same, in any process and on any machine."""

import hashlib
import json

import numpy as np


def digest(*pieces: bytes | str | np.ndarray, length: int = 16) -> str:
    """The first `length` hexadecimal digits of the SHA-256 of the pieces, joined end to end.

    Text counts as UTF-8 and an array as its bytes. Nothing separates the pieces, so add a shape or
    a length where the content does not imply it. Stored files hold such digests: the scheme must
    not change.
    """
    found = hashlib.sha256()
    for piece in pieces:
        if isinstance(piece, np.ndarray):
            piece = piece.tobytes()
        found.update(piece.encode() if isinstance(piece, str) else piece)
    return found.hexdigest()[:length]


def json_digest(content: object, length: int = 16) -> str:
    """The `digest` of anything that JSON can hold, whatever the order of its keys."""
    return digest(json.dumps(content, sort_keys=True), length=length)
