# Nodes turn out to share hosts, as after an upgrade.
nodes: 6
zones: 1
replicas: 2
objects: 10000
steps:
  - set: {n1: {host: a}, n2: {host: a}, n3: {host: b}, n4: {host: b}, n5: {host: c}, n6: {host: c}}
    expect: {reasons: [repair], hosts: 2, level: 0.01}
  - set: {n7: {zone: z1, host: d}}
    expect: {reasons: [level], hosts: 2, cost: 1.03, level: 0.01}
