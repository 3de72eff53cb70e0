# A silent node puts off levelling, but not a drain that has other copies to use.
nodes: 6
replicas: 2
objects: 6000
steps:
  - set: {n1: {silent: true}, n7: {}}
    expect: {notes: ['Node "n1" does not answer']}
  - set: {n1: {state: draining}}
    expect: {reasons: [drain], only-from: n1, notes: ['Node "n1" does not answer']}
