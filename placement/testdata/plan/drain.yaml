nodes: 5
objects: 3000
steps:
  - set: {n3: {state: draining}}
    expect: {reasons: [drain], only-from: n3, level: 0.01}
  - set: {n3: {state: removed}}
    expect: {level: 0.01}
