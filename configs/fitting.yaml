# Derivatives for fitting a model: by every rate of an epidemic, and by two chosen ones.
output: ../results/fitting
defaults:
  matrix: {gallery: epidemic, population: 12}
  function: exp
  b: {unit: 1}
  u: {unit: 3}                 # the probability of state 3 ...
  v: {unit: 1}                 # ... from state 1
jobs:
  - name: by_every_rate
    task: pattern_gradient
    times: [0.5, 1, 2]         # summed over these times
  - name: slopes
    task: jacobian
    directions: &two [[2, 1], [3, 2]]
  - name: curvature
    task: hessian
    directions: *two
