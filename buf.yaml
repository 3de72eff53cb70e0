version: v2
modules:
  - path: proto
  - path: internal/rpc/peerpb
lint:
  use:
    - STANDARD
  ignore:
    - internal/rpc/peerpb
breaking:
  use:
    - FILE
