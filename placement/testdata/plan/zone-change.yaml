# Objects that now have both copies in z2 move one out, and others make up for it.
nodes: 12
zones: 4
replicas: 2
objects: 10000
steps:
  - set: {n1: {zone: z2}}
    expect: {reasons: [level, repair], level: 0.01}
