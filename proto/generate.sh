#!/usr/bin/env bash
# Regenerates the Go code for every .proto file. Needs buf on the PATH.
set -euo pipefail
cd "$(dirname "$0")/.."

plugins=$(mktemp -d)
trap 'rm -rf "$plugins"' EXIT
GOBIN=$plugins go install google.golang.org/protobuf/cmd/protoc-gen-go@v1.36.12
GOBIN=$plugins go install google.golang.org/grpc/cmd/protoc-gen-go-grpc@v1.6.2

buf lint
buf format --write
PATH=$plugins:$PATH buf generate
