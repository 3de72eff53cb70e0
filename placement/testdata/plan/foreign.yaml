nodes: 6
objects: 10000
steps:
  - set: {n1: {foreign: 0.2}}
    expect: {reasons: [level], level: 0.01}
  - set: {n1: {foreign: 0.9}}
    expect: {reasons: [level], notes: ['Node "n1" is filled by foreign bytes']}
