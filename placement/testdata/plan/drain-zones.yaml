nodes: 20
capacities: [1, 2, 2]
zones: 5
replicas: 3
objects: 20000
steps:
  - set: {n7: {state: draining}}
    expect: {reasons: [drain], only-from: n7, level: 0.01}
