"""Short hashes that identify data sets and cache entries."""

import hashlib
from typing import Any

FINGERPRINT_DIGITS = 16  #: of a data set's digest; model files hold it, so it cannot change


def digest(value: Any, digits: int) -> str:
    """The first hexadecimal ``digits`` of the SHA-256 of how Python prints ``value``."""
    return hashlib.sha256(ascii(value).encode()).hexdigest()[:digits]
