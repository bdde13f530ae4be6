# Release 0.1.0 wrote the folder `output` from this file. It was interrupted as the job `pending` began,
# and late.mtx was not there yet.
output: output
defaults: {matrix: {gallery: lesp, n: 6}, function: exp}
jobs:
  - {name: second, directions: [[0, 1], [1, 2]], top: 2, entries: [[0, 2]]}
  - {name: action, task: action, directions: [[0, 1]], b: ones}
  - {name: cond, task: cond, relative: true}
  - {name: gradient, task: gradient, matrix: net.mtx, u: ones, v: ones}
  - {name: trace, task: trace_gradient, matrix: net.mtx, pairs: [[0, 1], [1, 3]]}
  - {name: failed, matrix: late.mtx, directions: [[0, 1]]}
  - {name: undefined, function: log, directions: [[0, 1]]}
  - {name: pending, matrix: {gallery: lesp, n: 5}, directions: [[0, 1]]}
