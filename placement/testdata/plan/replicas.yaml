nodes: 8
objects: 6000
fill: 0.2
steps:
  - replicas: 3
    expect: {reasons: [repair], level: 0.01}
  - replicas: 2
    expect: {reasons: [surplus], level: 0.01}
