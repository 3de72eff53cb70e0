# With more replicas than zones, each zone has one or two copies.
nodes: 10
zones: 2
replicas: 3
objects: 8000
fill: 0.25
steps:
  - set: {n11: {zone: z1}}
    expect: {reasons: [level], cost: 1.03, level: 0.01}
  # A third zone must have a copy of everything, however small it is.
  - set: {n12: {zone: z3}}
    expect:
      reasons: [repair]
      level-in-zones: 0.01
      notes: ['Zone "z1" may hold at most 1', 'Zone "z2" may hold at most 1']
