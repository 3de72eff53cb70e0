#!/usr/bin/env python3
"""A small deduplicating file store that asks placerctl where its chunks go."""

import argparse
import json
import subprocess
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from store import Node, StoreError, file_name, sha256, sync_directory, write_durably

NAMESPACE = "dirstore"
CHUNK_SIZE = 64 * 1024
ATTEMPTS = 5

Row = dict[str, Any]


def placerctl(*args: str, rows: Iterable[Row] = ()) -> list[Row]:
    done = subprocess.run(
        ["placerctl", "-n", NAMESPACE, "-o", "json", *args],
        input="".join(json.dumps(row) + "\n" for row in rows).encode(),
        capture_output=True,
        check=False,
    )
    if done.returncode not in (0, 1):  # after 1, the rows say which keys failed
        raise StoreError(done.stderr.decode(errors="replace").strip())
    return [json.loads(line) for line in done.stdout.splitlines()]


def manifest_path(root: Path, name: str) -> Path:
    return root / ".manifests" / file_name(name)


def upload(root: Path, row: Row, source: Path, offset: int, failed: set[str]) -> bool:
    with source.open("rb") as file:
        file.seek(offset)
        data = file.read(row["size"])
    if sha256(data) != row["key"]:
        raise StoreError(f"{source} changed while it was being stored")
    for name in row["nodes"]:
        try:
            # The generation is a position: it orders this write among the mover's tasks.
            if name in failed or not Node(root, name).put(
                NAMESPACE, row["key"], row["generation"], data
            ):
                return False
        except (OSError, StoreError) as error:
            print(f"writer.py: going around node {name}: {error}", file=sys.stderr)
            failed.add(name)
            return False
    return True


def write_chunks(root: Path, source: Path, chunks: list[Row]) -> None:
    """Reserve, upload and commit, until every chunk is stored."""
    offsets = {chunk["key"]: i * CHUNK_SIZE for i, chunk in enumerate(chunks)}
    wanted = {chunk["key"]: chunk for chunk in chunks}
    failed: set[str] = set()
    for _ in range(ATTEMPTS):
        uploaded = []
        avoid = [f"--failed={name}" for name in failed]
        for row in placerctl("reserve", *avoid, "-f", "-", rows=wanted.values()):
            if row["status"] == "exists":
                del wanted[row["key"]]
            elif row["status"] == "conflict":
                raise StoreError(f"chunk {row['key']} is known with another size")
            elif upload(root, row, source, offsets[row["key"]], failed):
                uploaded.append(row)
        for row in placerctl("commit", "-f", "-", rows=uploaded):
            if row["status"] == "committed":
                del wanted[row["key"]]
        if not wanted:
            return
    raise StoreError(f"{len(wanted)} chunks were not stored in {ATTEMPTS} attempts")


def put(root: Path, name: str, source: Path) -> None:
    with source.open("rb") as file:
        pieces = iter(lambda: file.read(CHUNK_SIZE), b"")
        chunks = [{"key": sha256(data), "size": len(data)} for data in pieces]
    epoch = placerctl("gc", "epoch")
    write_chunks(root, source, chunks)
    write_durably(manifest_path(root, name), json.dumps(chunks).encode())
    # A collector that began meanwhile may have missed the manifest. Reserving
    # again stamps the chunks that it has not reached, and restores the others.
    if placerctl("gc", "epoch") != epoch:
        write_chunks(root, source, chunks)


def read_chunk(root: Path, row: Row) -> bytes:
    problems = []
    for _ in range(ATTEMPTS):
        for name in row["nodes"]:
            try:
                data = Node(root, name).get(NAMESPACE, row["key"])
                if data is not None and sha256(data) == row["key"]:
                    return data
            except (OSError, StoreError) as error:
                problems.append(str(error))
        [row] = placerctl("locate", row["key"])  # it may have moved since
    cause = problems[-1] if problems else f"it is {row['state']}, and no node has it"
    raise StoreError(f"cannot read chunk {row['key']}: {cause}")


def get(root: Path, name: str) -> None:
    chunks = json.loads(manifest_path(root, name).read_bytes())
    for row in placerctl("locate", "-f", "-", rows=chunks):
        sys.stdout.buffer.write(read_chunk(root, row))


def remove(root: Path, name: str) -> None:
    path = manifest_path(root, name)
    path.unlink()
    sync_directory(path.parent)


def collect(root: Path) -> None:
    [begun] = placerctl("gc", "begin")  # before the manifests are read
    used: set[str] = set()
    # With a wrong ROOT this fails, rather than find every chunk unused.
    for path in (root / ".manifests").iterdir():
        if not path.name.startswith("."):
            used.update(chunk["key"] for chunk in json.loads(path.read_bytes()))
    unused = [row for row in placerctl("ls") if row["key"] not in used]
    since = f"--unused-since={begun['epoch']}"
    answers = placerctl("delete", since, "-f", "-", rows=unused)
    print(sum(row["status"] == "deleted" for row in answers), "chunks deleted")


def inventory(root: Path, node: str) -> None:
    for header in Node(root, node).inventory():
        if header.namespace == NAMESPACE:
            print(json.dumps({"key": header.key, "size": header.size}))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("root", type=Path, help="holds a directory per node")
    commands = parser.add_subparsers(required=True)
    command = commands.add_parser("put", help="store a file under a name")
    command.add_argument("name")
    command.add_argument("source", type=Path)
    command.set_defaults(run=put)
    command = commands.add_parser("get", help="write a stored file to stdout")
    command.add_argument("name")
    command.set_defaults(run=get)
    command = commands.add_parser("rm", help="forget a file; gc frees its chunks")
    command.add_argument("name")
    command.set_defaults(run=remove)
    command = commands.add_parser("gc", help="delete the chunks that no file uses")
    command.set_defaults(run=collect)
    command = commands.add_parser("inventory", help="list a node's chunks for fsck")
    command.add_argument("node")
    command.set_defaults(run=inventory)
    args = vars(parser.parse_args())
    try:
        args.pop("run")(**args)
    except (OSError, StoreError) as error:
        sys.exit(f"writer.py: {error}")


if __name__ == "__main__":
    main()
