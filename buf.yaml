version: v2
modules:
  - path: proto
  - path: internal/peerpb
lint:
  use:
    - STANDARD
  ignore:
    - internal/peerpb
breaking:
  use:
    - FILE
