# Third derivatives on a 320-by-320 grid: 102,400 rows. As a dense matrix each result would take 84 GB.
output: ../results/demo
defaults:
  directions:                  # three single entries near the middle of the grid
    - [51360, 51361]
    - [51361, 51681]
    - [51682, 51040]
  top: 10                      # the largest entries, as CSV
jobs:
  - name: heat                 # exp(-10 * Laplacian), by products with A
    matrix: {gallery: laplacian, n: 320, dim: 2, scale: -10}
    function: exp
  - name: root                 # Laplacian^(-1/2), by a few factorisations
    matrix: {gallery: laplacian, n: 320, dim: 2}
    function: invsqrt
