# Ten objects to a partition, and sixty to a node.
nodes: 4
objects: 300
steps:
  - set: {n5: {}}
    expect: {reasons: [level], cost: 1.03, level: 0.02}
  - set: {n2: {state: draining}}
    expect: {reasons: [drain], level: 0.02, only-from: n2}
