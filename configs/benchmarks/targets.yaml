# The headline comparisons. `problem` takes the fields of `Case` in benchmarks/timing/cases.py. A method is a
# solver's name or a peer from peers.py, with its setting after the colon. A loop gets the fewest nodes that meet the
# tolerance. `limit` is in seconds for each point.
startup: true
experiments:
  - name: lesp(350), k = 4
    problem: {matrix: lesp, n: 350, k: 4, directions: random}
    methods: [auto, banded, krylov, "higham_relton:dense", "higham_relton:action", "complex_step:dense", "complex_step:action"]
    limit: 200
  - name: lesp(350), ten draws
    problem: {matrix: lesp, n: 350, k: 4, directions: random}
    vary: {seed: [0, 1, 2, 3, 4, 5, 6, 7, 8, 9]}
    methods: [auto]
    may_flag: true    # far-apart entries give a derivative that underflows
  - name: lesp(50), k = 8
    problem: {matrix: lesp, n: 50, k: 8, directions: random}
    methods: [auto, banded, dense, krylov, "higham_relton:action", "complex_step:action"]
  - name: dense A and directions
    problem: {matrix: dense_lesp, n: 200, k: 4, directions: dense}
    methods: [auto, dense, "complex_step:dense"]
  - name: tridiagonal
    problem: {matrix: laplacian, dim: 1, n: 1000000, k: 4, scale: -100}
    vary: {directions: [near, vectors]}
    methods: [auto, banded, lapack_loop]
  - name: heat on the 500² grid
    problem: {matrix: laplacian, n: 500, k: 3, scale: -1000}
    vary: {directions: [near, vectors]}
    methods: [auto, superlu, rslab, superlu_loop]
  - name: inverse root on the 500² grid
    problem: {matrix: laplacian, n: 500, k: 3, function: invsqrt}
    vary: {directions: [near, vectors]}
    methods: [auto, cholmod, rslab, cholmod_loop]
  - name: inverse root on the 50³ grid
    problem: {matrix: laplacian, dim: 3, n: 50, k: 2, function: invsqrt, directions: vectors}
    methods: [auto, amg, pyamg_loop]
  - name: heat on the 300² grid
    problem: {matrix: laplacian, n: 300, k: 3}
    vary: {scale: [-1, -100, -1000]}
    methods: [auto, expm_multiply]
    limit: 400
  - name: network
    problem: {matrix: preferential_attachment, n: 23133, k: 2, directions: random}
    methods: [auto, krylov, expm_multiply]
  - name: heat on the 100³ grid
    problem: {matrix: laplacian, dim: 3, n: 100, k: 2, scale: -100}
    methods: [auto]
  - name: inverse root on the 100³ grid
    problem: {matrix: laplacian, dim: 3, n: 100, k: 2, function: invsqrt}
    methods: [auto]
    limit: 400
