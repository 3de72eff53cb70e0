version: v2
inputs:
  - directory: .
plugins:
  - local: protoc-gen-go
    out: .
    opt: module=github.com/placer/placer
  - local: protoc-gen-go-grpc
    out: .
    opt: module=github.com/placer/placer
  - local: [go, run, ./internal/cli/reference/protoc-gen-markdown]
    out: docs/reference
