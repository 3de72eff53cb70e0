nodes: 6
replicas: 2
objects: 12000
steps:
  - set: {n7: {}, n8: {}, n9: {capacity: 2}}
    expect: {reasons: [level], cost: 1.03, level: 0.01}
