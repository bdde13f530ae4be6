# A third derivative of the heat kernel exp(-10 * Laplacian) on a 320-by-320 grid: 102,400 rows.
# As a dense matrix the result would take 84 GB.
output: ../results/demo
jobs:
  - name: heat
    matrix: {gallery: laplacian, n: 320, dim: 2, scale: -10}
    function: exp
    directions:                # three single entries near the middle of the grid
      - [51360, 51361]
      - [51361, 51681]
      - [51682, 51040]
    top: 10                    # the largest entries, as CSV
