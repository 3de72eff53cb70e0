# Every zone holds every object, so only z1 gains from the new node. It takes a
# quarter of a third of the bytes, where its share of the capacity is a tenth.
nodes: 9
zones: 3
replicas: 3
objects: 15000
steps:
  - set: {n10: {zone: z1}}
    expect:
      reasons: [level]
      cost: 0.85
      level-in-zones: 0.01
      notes: ['Zone "z1" may hold at most 1 of each']
