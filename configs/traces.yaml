# A log-determinant with its slope, and a heat trace.
output: ../results/traces
defaults:
  matrix: {gallery: laplacian, n: 20}
jobs:
  - name: volume
    task: logdet
  - name: volume_by_one_entry
    task: trace
    function: log
    directions: [[0, 0]]
  - name: heat_trace
    task: trace
    function: {name: exp, t: -0.5}
