nodes: 8
zones: 4
replicas: 3
objects: 8000
steps:
  - set: {n2: {silent: true}}
    expect: {notes: ['Node "n2" does not answer']}
  - set: {n2: {down: true}}
    expect: {reasons: [repair], level: 0.01}
  - set: {n2: {down: false, silent: false}}
    expect: {reasons: [surplus], level: 0.01}
  - set: {n2: {state: removed}}
    expect: {reasons: [repair], level: 0.01}
