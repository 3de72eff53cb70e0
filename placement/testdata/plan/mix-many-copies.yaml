# More copies than a map can ask for are repaired, drained and levelled like any others.
nodes: 16
copies: [1, 10]
objects: 4000
steps:
  - expect: {reasons: [repair], level: 0.01} # a write makes at most eight
  - set: {n17: {}}
    expect: {reasons: [level], cost: 1.03, level: 0.01}
  - set: {n1: {state: draining}}
    expect: {reasons: [drain], only-from: n1, level: 0.01}
