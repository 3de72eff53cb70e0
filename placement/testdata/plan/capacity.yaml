nodes: 6
replicas: 2
objects: 8000
steps:
  - set: {n1: {capacity: 1.5}}
    expect: {reasons: [level], level: 0.01}
  # Less than it holds.
  - set: {n2: {capacity: 0.3}}
    expect: {reasons: [level], level: 0.01}
