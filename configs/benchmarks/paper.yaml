# The timing experiments of Schweitzer's paper. The peers' cost grows fast, so they end at the limit.
repeats: 3
experiments:
  - name: lesp(50), unit directions
    problem: {matrix: lesp, n: 50, directions: random}
    vary: {k: [2, 4, 5, 6, 7, 8, 9, 10, 12]}
    methods: [auto, "higham_relton:action", "complex_step:action"]
    limit: 12
  - name: lesp(n), unit directions, k = 4
    problem: {matrix: lesp, k: 4, directions: random}
    vary: {n: [50, 100, 200]}
    methods: [auto, "higham_relton:dense", "complex_step:dense"]
    limit: 15
  - name: dense A and directions, n = 50
    problem: {matrix: dense_lesp, n: 50, directions: dense}
    vary: {k: [2, 4, 6, 8]}
    methods: [auto, higham_relton, complex_step]
    limit: 12
  - name: dense A and directions, k = 4
    problem: {matrix: dense_lesp, k: 4, directions: dense}
    vary: {n: [50, 100, 150]}
    methods: [auto, "higham_relton:dense", "complex_step:dense"]
    limit: 15
  - name: inverse root, dense directions, k = 4, n = 64
    problem: {n: 64, k: 4, function: invsqrt, directions: dense}
    vary: {matrix: [kms, grcar, poisson]}
    methods: [auto, higham_relton, complex_step]
    limit: 15
  - name: inverse root, unit directions, k = 2, n = 300
    problem: {n: 300, k: 2, function: invsqrt, directions: near}
    vary: {matrix: [grcar, parter, jordbloc]}
    methods: [auto, higham_relton, complex_step]
    limit: 15
