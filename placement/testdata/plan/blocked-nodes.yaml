nodes: 2
replicas: 3
objects: 1000
steps:
  - expect: {blockers: [too few nodes]}
  - set: {n3: {}}
    expect: {reasons: [repair], level: 0.01}
  - set: {n1: {state: draining}}
    expect: {blockers: ["too few nodes: n1"]}
