# Every function, on one matrix. The jobs share its spectrum and factorisations.
output: ../results/functions
defaults:
  matrix: {gallery: tridiag, n: 60, shift: 0.5}     # eigenvalues between 0.5 and 4.5
  directions: [[3, 4], [5, 3]]
jobs:
  - name: plain                                     # the functions with no parameter
    sweep: {function: [exp, sqrt, invsqrt, inv, log, log1p, log1p_over_z, lambertw]}
  - name: propagator
    function: {name: exp, t: -2j}                   # exp(t z), with real or complex t
  - name: step
    function: {name: fermi, mu: 2, kT: 0.1}         # also sign
  - name: forced
    task: action
    function: {name: phi, k: 1, t: -1}              # (exp(t z) - 1) / (t z)
    b: ones
    times: {start: 0, stop: 2, count: 5}            # or a list; for exp and phi
  - name: power
    function: {name: power, p: -1.3}
  - name: density                                   # the integral of c t^q / (t + z) over the support
    function: {name: stieltjes, c: 1, q: -1, support: [1, inf]}
  - name: wave
    function: {name: cos, t: 0.5}                   # cos(t z); also sin, cosh and sinh
