# The tokens are "first" and "second".
format: 1
tokens:
  - name: operator
    sha256: a7937b64b8caa58f03721bb6bacf5c78cb235febe0e70b1b84cd99541461a08e
    role: admin
  - name: backups
    sha256: 16367aacb67a4a017c8da8ab95682ccb390863780f7114dda0a0e0c55644c7c4
    role: write
    namespaces: [chunks, "2024"]
