nodes: 4
objects: 3000
fill: 0.9
steps:
  - set: {n1: {state: draining}}
    expect: {reasons: [drain], blockers: ["no room: n1"]}
  - set: {n5: {}}
    expect: {reasons: [drain, level], level: 0.01}
