# More copies lose their candidacy than must move. The rest stay.
nodes: 10
layout: grouped
objects: 30000
steps:
  - set: {n11: {}}
    expect: {reasons: [level], cost: 1.03, level: 0.01}
