nodes: 6
zones: 3
replicas: 3
objects: 10000
steps:
  - set: {n3: {state: draining}, n6: {state: draining}}
    expect: {blockers: ["too few zones: n3", "too few zones: n6"]}
  - set: {n3: {state: active, down: true}, n6: {state: active, down: true}}
    expect: {blockers: [too few zones]}
  # Once the zone is gone, the two that remain may hold two copies each.
  - set: {n3: {state: removed}, n6: {state: removed}}
    expect: {reasons: [repair], level: 0.01}
