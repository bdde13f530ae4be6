# Time and peak memory against n, k, the bandwidth, the node count and the threads.
repeats: 2
experiments:
  - name: exp, tridiagonal, unit directions, k = 4
    problem: {matrix: laplacian, dim: 1, k: 4, scale: -100}
    vary: {n: [10000, 100000, 1000000]}
    methods: [auto, banded, superlu, lapack_loop]
  - name: exp, bandwidth 2, full vectors, k = 2
    problem: {matrix: banded, k: 2, scale: -1, directions: vectors}
    vary: {n: [5000, 50000, 500000]}
    methods: [auto, banded]
  - name: exp, n² grid, full vectors, k = 2
    problem: {matrix: laplacian, k: 2, scale: -100, directions: vectors}
    vary: {n: [100, 316, 1000]}
    methods: [auto]
  - name: invsqrt, n² grid, k = 3
    problem: {matrix: laplacian, k: 3, function: invsqrt}
    vary: {n: [30, 60, 120]}
    methods: [auto, banded, superlu, cholmod, amg, cholmod_loop]
    limit: 15
  - name: exp, 100² grid
    problem: {matrix: laplacian, n: 100, scale: -10}
    vary: {k: [1, 2, 4, 8]}
    methods: [auto, superlu, expm_multiply]
    limit: 15
  - name: invsqrt, 20,000 rows, full vectors, k = 2
    problem: {matrix: banded, n: 20000, k: 2, function: invsqrt, directions: vectors}
    vary: {bandwidth: [1, 4, 16]}
    methods: [auto, banded, superlu, cholmod]
    limit: 15
  - name: exp, 100² grid, fixed rule, k = 3
    problem: {matrix: laplacian, n: 100, k: 3, scale: -1000}
    vary: {nodes: [16, 32, 48]}
    methods: [krylov, banded, superlu]
  - name: exp, 200² grid, k = 3
    problem: {matrix: laplacian, n: 200, k: 3, scale: -1000}
    vary: {workers: [1, 2]}
    methods: [auto, superlu, superlu_loop]
