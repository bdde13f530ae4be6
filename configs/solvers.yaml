# Solvers and rules by name. Leave both out, and they are chosen for you.
output: ../results/solvers
defaults:
  matrix: {gallery: laplacian, n: 8, shift: 0.1}
  function: invsqrt
  directions: [[3, 4], [12, 3]]
jobs:
  - name: by
    sweep: {solver: [banded, superlu, amg, krylov, dense]}    # and cholmod and rslab, with their extras
  - name: known_spectrum
    spectrum: [0.1, 8.1]                                      # saves the estimate
    rtol: 1e-10
    workers: 1                                                # threads
  - name: fixed                                               # a fixed node count turns the error control off
    nodes: 32
    sweep: {rule: [hht1, hht2, hht3, gauss_jacobi]}
  - name: fixed_exp
    matrix: {gallery: laplacian, n: 8, scale: -1}
    function: exp
    nodes: 32
    sweep: {rule: [parabola, hyperbola, cotangent]}
