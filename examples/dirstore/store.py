"""A store with a directory per node, shared by mover.py and writer.py.

An object is one file: a line of JSON, then its bytes. One rename therefore
changes the bytes and their position together. A drop leaves the line alone
behind, so that a late copy cannot bring the object back.
"""

import fcntl
import hashlib
import json
import os
import tempfile
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from pathlib import Path
from urllib.parse import quote


class StoreError(Exception):
    """The store cannot do what was asked just now."""


@dataclass(frozen=True)
class Header:
    namespace: str
    key: str
    position: int
    size: int
    sha256: str | None  # None once dropped


def sha256(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def file_name(text: str) -> str:
    """Turn a name into one path component that does not start with a dot."""
    if not text:
        raise StoreError("a name may not be empty")
    quoted = quote(text, safe="")
    return "%2E" + quoted[1:] if quoted.startswith(".") else quoted


def sync_directory(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def write_durably(path: Path, content: bytes) -> None:
    """Replace a file in one step, with content that was synced and read back."""
    path.parent.mkdir(exist_ok=True)
    descriptor, temporary = tempfile.mkstemp(dir=path.parent, prefix=".")
    try:
        with os.fdopen(descriptor, "wb") as file:
            file.write(content)
            file.flush()
            os.fsync(descriptor)
        if Path(temporary).read_bytes() != content:
            raise StoreError(f"{path} did not read back as written")
        os.replace(temporary, path)
    finally:
        Path(temporary).unlink(missing_ok=True)
    sync_directory(path.parent)
    sync_directory(path.parent.parent)


def read(path: Path, with_data: bool = False) -> tuple[Header | None, bytes]:
    try:
        with path.open("rb") as file:
            header = Header(**json.loads(file.readline()))
            return header, file.read() if with_data else b""
    except FileNotFoundError:
        return None, b""
    except (ValueError, TypeError) as error:
        raise StoreError(f"{path} is damaged") from error


class Node:
    """One node's directory, which stands for its disk.

    Nothing here creates it, or an unmounted disk would pass for an empty one.
    """

    def __init__(self, root: Path, name: str) -> None:
        self.path = root / file_name(name)
        if not self.path.is_dir():
            raise StoreError(f"the directory of node {name} is not there: {self.path}")

    def _file(self, namespace: str, key: str) -> Path:
        name = sha256(f"{namespace}/{key}".encode())  # keys never become paths
        return self.path / name[:2] / name

    def get(self, namespace: str, key: str) -> bytes | None:
        """Return verified bytes, or None if the node certainly lacks them."""
        path = self._file(namespace, key)
        header, data = read(path, with_data=True)
        if header is None or header.sha256 is None:
            return None
        if sha256(data) != header.sha256:
            raise StoreError(f"{path} does not match its checksum")
        return data

    def put(self, namespace: str, key: str, position: int, data: bytes) -> bool:
        """Store an object unless this is late, and say whether it is there now."""
        header = Header(namespace, key, position, len(data), sha256(data))
        return self._replace(header, data) or self.get(namespace, key) == data

    def drop(self, namespace: str, key: str, position: int) -> None:
        """Remove an object, unless this is late."""
        self._replace(Header(namespace, key, position, 0, None), b"")

    def _replace(self, header: Header, data: bytes) -> bool:
        path = self._file(header.namespace, header.key)
        with (self.path / "lock").open("a") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            seen, _ = read(path)
            if seen and header.position < seen.position:
                return False
            write_durably(path, json.dumps(asdict(header)).encode() + b"\n" + data)
            return True

    def inventory(self) -> Iterator[Header]:
        for path in self.path.glob("??/[0-9a-f]*"):
            header, _ = read(path)
            if header and header.sha256:
                yield header
