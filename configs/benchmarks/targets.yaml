# The headline comparisons. `problem` takes the fields of `Case` in benchmarks/timing/cases.py. A method is a
# solver's name or a peer from peers.py, with its setting after the colon. `limit` is in seconds for each point.
startup: true
experiments:
  - name: lesp(350), k = 4
    problem: {matrix: lesp, n: 350, k: 4, directions: random}
    methods: [auto, banded, krylov, "higham_relton:dense", "higham_relton:action", "complex_step:dense", "complex_step:action"]
    limit: 200
  - name: lesp(50), k = 8
    problem: {matrix: lesp, n: 50, k: 8, directions: random}
    methods: [auto, banded, dense, krylov, "higham_relton:action", "complex_step:action"]
  - name: dense A and directions
    problem: {matrix: dense_lesp, n: 200, k: 4, directions: dense}
    methods: [auto, dense, "complex_step:dense"]
  - name: tridiagonal
    problem: {matrix: laplacian, dim: 1, n: 1000000, k: 4, scale: -100}
    methods: [auto, banded, krylov, "lapack_loop:20"]
  - name: heat on the 500² grid
    problem: {matrix: laplacian, n: 500, k: 3, scale: -1000}
    methods: [auto, krylov, superlu, "superlu_loop:18"]
  - name: inverse root on the 500² grid
    problem: {matrix: laplacian, n: 500, k: 3, function: invsqrt}
    methods: [auto, krylov, cholmod, "cholmod_loop:22"]
  - name: heat on the 300² grid
    problem: {matrix: laplacian, n: 300, k: 3}
    vary: {scale: [-1, -100, -1000]}
    methods: [auto, krylov, superlu, expm_multiply]
    limit: 400
  - name: network
    problem: {matrix: preferential_attachment, n: 23133, k: 2, directions: random}
    methods: [auto, krylov, expm_multiply]
  - name: heat on the 100³ grid
    problem: {matrix: laplacian, dim: 3, n: 100, k: 2, scale: -100}
    methods: [auto, krylov]
  - name: inverse root on the 100³ grid
    problem: {matrix: laplacian, dim: 3, n: 100, k: 2, function: invsqrt}
    methods: [auto, krylov]
    limit: 400
