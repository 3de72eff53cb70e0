nodes: 100
capacities: [1, 2, 4]
zones: 5
replicas: 3
objects: 150000
steps:
  - set: {n101: {capacity: 2, zone: z1}}
    expect: {reasons: [level], cost: 1.03, level: 0.01}
