nodes: 4
replicas: 2
objects: 5000
steps:
  - set: {n5: {capacity: 20}}
    expect:
      reasons: [level]
      notes: ['Node "n5" can hold only one copy of each object']
