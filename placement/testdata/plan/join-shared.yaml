# The copies that have lost their candidacy are about as many as must move.
nodes: 10
objects: 30000
steps:
  - set: {n11: {}}
    expect: {reasons: [level], cost: 1.03, level: 0.01, strays: 0.01}
