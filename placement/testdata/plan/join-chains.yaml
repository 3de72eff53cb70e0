# Three objects in four have a copy in z1 already, so too few can come straight
# from the other zones. Their bytes reach the new node through its neighbours.
nodes: 20
zones: 4
replicas: 3
objects: 30000
steps:
  - set: {n21: {zone: z1}}
    expect: {reasons: [level], cost: 1.4, level: 0.01}
