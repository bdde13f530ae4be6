# Check this file with "sparsefrechet validate jobs.yaml", and run it with "sparsefrechet run jobs.yaml".
# A second run redoes only the jobs that failed or whose inputs changed.
version: 1
output: results              # paths start from the folder of this file
report: false                # true: also write results/report.html

defaults:                    # any key of a job
  rtol: 1e-8
  index_base: 0              # or 1, or labels for the node names of an edge list

jobs:
  # The second derivative of exp(-10 * Laplacian) on a 30-by-30 grid.
  - name: heat               # -> results/heat.npz
    matrix: {gallery: laplacian, n: 30, scale: -10}    # your own: {file: A.mtx, scale: 1, shift: 0}
    function: exp            # or sqrt, invsqrt, log, inv, {name: power, p: 0.3}, ...
    directions:              # one for each order
      - [465, 466]           # a single entry
      - {edge: [466, 496]}   # both (i, j) and (j, i)
    top: 10                  # the largest entries -> results/heat.top.csv

  # The first derivative of a fractional power, times a vector, for two powers.
  - name: power
    task: action             # or frechet, gradient, trace_gradient, trace_hessian, cond, kronecker_form
    matrix: {gallery: tridiag, n: 200, shift: 0.5}
    function: power
    directions: [[3, 7]]
    b: ones                  # or [1, 0.5, ...], {unit: 3}, {file: b.mtx}
    sweep: {function.p: [0.25, 0.75]}                  # -> results/power_p=0.25.values.csv, ...
