#!/usr/bin/env python3
"""A mover for placerctl mover --exec 'python3 mover.py ROOT'."""

import json
import sys
from pathlib import Path
from typing import Any

from store import Node, StoreError


def do(root: Path, task: dict[str, Any]) -> str:
    namespace, key, position = task["namespace"], task["key"], task["position"]
    node = Node(root, task["node"])
    if task["op"] == "drop":
        node.drop(namespace, key, position)
        return "ok"
    if task["op"] != "copy":
        raise StoreError(f"unknown op {task['op']!r}")
    data = Node(root, task["from"]).get(namespace, key)
    if data is None:
        return "source_missing"
    if len(data) != task["size"]:
        raise StoreError(f"the source has {len(data)} bytes, not {task['size']}")
    if not node.put(namespace, key, position, data):
        raise StoreError("the node has seen a later position for this key")
    return "ok"


def main() -> None:
    if len(sys.argv) != 2:
        sys.exit("usage: mover.py ROOT, with tasks on stdin")
    for line in sys.stdin.buffer:
        task = json.loads(line)
        answer = {"id": task["id"]}
        try:
            answer["result"] = do(Path(sys.argv[1]), task)
        except (OSError, StoreError) as error:
            answer.update(result="retry", error=str(error))
        print(json.dumps(answer), flush=True)


if __name__ == "__main__":
    main()
