# Every kind of direction. They mix freely, and their number is the order of the derivative.
output: ../results/directions
defaults:
  matrix: {gallery: lesp, n: 6}
  function: exp
jobs:
  - name: entries
    directions: [[0, 1], [1, 2]]                    # e_i e_j^T, with indices from 0
  - name: from_one
    index_base: 1                                   # the same, with indices from 1, also in the CSV files
    directions: [[1, 2], [2, 3]]
    entries: [[1, 3], [2, 2]]                       # -> from_one.entries.csv
  - name: edge
    directions: [{edge: [0, 1]}]                    # e_i e_j^T + e_j e_i^T
  - name: vectors
    directions:                                     # u v^H
      - {u: ones, v: {unit: 2}}
      - {u: [1, 0, 2j, 0, 0, -1], v: {random: 7}}
  - name: matrix
    directions:                                     # any matrix; {result: L.npz} takes a saved result
      - {matrix: {gallery: tridiag, n: 6}}
      - [0, 1]
