"""A page's last line, which shows what it was made from and whether it has been edited."""

import hashlib
import re

_STAMP = re.compile(rb"<!-- jaxepi inputs ([0-9a-f]{64}) page ([0-9a-f]{64}) -->\n")


def stamped(page: bytes, fingerprint: str) -> bytes:
    digest = hashlib.sha256(page).hexdigest()
    return page + f"<!-- jaxepi inputs {fingerprint} page {digest} -->\n".encode()


def fingerprint_of(data: bytes) -> str | None:
    """None unless this is a stamped page, just as it was written."""
    start = max(data.rfind(b"<!--"), 0)
    found = _STAMP.fullmatch(data, start)
    if not found or hashlib.sha256(data[:start]).hexdigest() != found[2].decode():
        return None
    return found[1].decode()
