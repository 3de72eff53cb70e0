nodes: 4
objects: 10000
steps:
  - expect: {level: 0.01}
  - set: {n5: {}}
    expect: {reasons: [level], cost: 1.03, level: 0.01, strays: 0.04}
