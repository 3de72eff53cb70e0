# The cluster has refused writes.
nodes: 4
objects: 8000
fill: 1.05
steps:
  - set: {n5: {}}
    expect: {reasons: [level], cost: 1.03, level: 0.01}
