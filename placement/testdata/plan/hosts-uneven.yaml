# Each of two hosts has every object, so a new disk helps only its own host.
nodes: 4
zones: 1
hosts: 2
replicas: 2
objects: 10000
steps:
  - set: {n5: {zone: z1, host: z1h1}}
    expect: {reasons: [level], hosts: 2, cost: 0.85, notes: ['Host "z1h1" may hold at most 1 of each']}
