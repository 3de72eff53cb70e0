nodes: 4
objects: 10000
steps:
  - set: {n1: {state: draining, silent: true}}
    expect: {blockers: ["unreachable: n1"], notes: ['Node "n1" does not answer']}
  - set: {n1: {state: active, down: true}}
    expect: {blockers: ["unreachable: n1"], level: 0.01}
  - set: {n1: {state: removed}}
    expect: {blockers: [lost], level: 0.01}
