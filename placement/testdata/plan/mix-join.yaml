nodes: 10
copies: [1, 2, 1, 3]
objects: 20000
steps:
  - set: {n11: {}}
    expect: {reasons: [level], cost: 1.03, level: 0.01}
  - set: {n2: {state: draining}}
    expect: {reasons: [drain], only-from: n2, level: 0.01}
  - set: {n3: {state: removed}}
    expect: {reasons: [repair], level: 0.01, blockers: [lost]}
