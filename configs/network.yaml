# Which links of a network matter most? The file is an edge list, and jobs name its nodes.
output: ../results/network
report: true                             # -> report.html
defaults:
  matrix: data/network.edges
  function: exp
  index_base: labels
jobs:
  - name: links                          # the gradient of u^H exp(A) v by all entries of A
    task: gradient
    u: ones
    v: ones
    top: {count: 6, among: edges}        # -> links.top.csv
  - name: new_links
    task: gradient
    u: {unit: north}
    v: {unit: south}
    top: {count: 6, among: non_edges}
  - name: estrada                        # the derivative of trace exp(A) by the weight of each link
    task: trace_gradient
    pairs: edges
    symmetric: true
  - name: interaction                    # its second derivatives, for three links
    task: trace_hessian
    pairs: [[hub, north], [hub, bridge], [bridge, south]]
    symmetric: true
  - name: two_edits                      # how exp(A) bends when two links change together
    directions: [{edge: [hub, bridge]}, {edge: [bridge, south]}]
    entries: [[north, south]]            # -> two_edits.entries.csv
