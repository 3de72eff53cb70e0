# Objects with three copies are on every node, however small. The others make up for it as far as they can.
nodes: 3
capacities: [4, 4, 1]
copies: [1, 3]
objects: 8000
fill: 0.2
steps:
  - set: {n1: {capacity: 5}}
    expect: {reasons: [level], level-without-last: 0.01, notes: ['Zone "n3" must hold its part']}
  - set: {n3: {state: draining}}
    expect: {blockers: ["too few nodes: n3"]}
