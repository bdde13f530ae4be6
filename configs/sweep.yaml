# Actions on a vector, over a sweep: one job for each combination of values.
output: ../results/sweep
defaults:
  task: action
  matrix: {gallery: convection_diffusion, n: 12, scale: -1}
  function: exp
  b: {unit: 78}
jobs:
  - name: state                          # with no directions, f(A) b
    sweep: {function.t: [1, 10]}         # -> state_t=1.values.csv, state_t=10.values.csv
  - name: change                         # L(A; E) b
    directions: [{edge: [78, 79]}]
    sweep:                               # -> change_peclet=0.1_t=1.values.csv, ...
      matrix.peclet: [0.1, 0.5]
      function.t: [1, 10]
