nodes: 6
objects: 12000
steps:
  - set: {n1: {state: draining}, n7: {capacity: 2}}
    expect: {reasons: [drain, level], level: 0.01}
