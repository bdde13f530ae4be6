# Condition numbers. The value and its kind are printed, and kept in summary.json.
output: ../results/condition
defaults:
  task: cond
jobs:
  - name: inverse_root                   # exact at both levels: A is positive definite
    matrix: {gallery: laplacian, n: 20}
    function: invsqrt
    sweep: {level: [1, 2]}
  - name: exponential
    matrix: {gallery: lesp, n: 10}
    function: exp
    relative: true
  - name: kronecker                      # the n^2-by-n^2 matrix of the derivative, for small n
    task: kronecker_form
    matrix: {gallery: lesp, n: 4}
    function: exp
    order: 1
