nodes: 5
capacities: [1, 1, 2, 2, 4]
objects: 20000
steps:
  - set: {n6: {capacity: 2}}
    expect: {reasons: [level], cost: 1.03, level: 0.01}
