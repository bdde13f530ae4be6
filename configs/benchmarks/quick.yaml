# Every kind of problem and method at a small size. The tests run this for its answers, not its times.
repeats: 1
experiments:
  - name: lesp
    problem: {matrix: lesp, n: 20, directions: random}
    vary: {k: [2, 3]}
    methods: [auto, "complex_step:action"]
  - name: dense
    problem: {matrix: dense_lesp, n: 12, k: 2, directions: dense}
    methods: [dense, "higham_relton:dense"]
  - name: tridiagonal
    problem: {matrix: laplacian, dim: 1, n: 3000, k: 2, scale: -10}
    methods: [banded, lapack_loop]
  - name: heat
    problem: {matrix: laplacian, n: 25, k: 2, scale: -10}
    methods: [krylov, superlu_loop, expm_multiply]
  - name: inverse root
    problem: {matrix: laplacian, n: 20, k: 2, function: invsqrt, directions: vectors}
    methods: [amg, cholmod_loop, pyamg_loop]
