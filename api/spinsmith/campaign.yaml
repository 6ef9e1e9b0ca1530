# One spec over many settings: what uniformity costs in power, for a shim of a simulated head.
name: Uniformity against power
base:                      # a spec of any kind
  kind: shim-design
  simulated_head: {size: 32}

grid:                      # every combination; a nested field is written as limits.channel_amplitude
  power_weight: [1.0e-5, 1.0e-3, 3.0e-3, 1.0e-2]
# seeds: [0, 1, 2]
# random: {samples: 20, fields: {power_weight: {min: 1.0e-5, max: 1.0e-2, log: true}}}
# subjects:
#   first: {b1: {file: first.mat}, mask: {file: first.mat}}
#   second: {b1: {file: second.mat}, mask: {file: second.mat}}
# subjects_from: {pattern: "heads/{subject}.mat"}    # or found in a folder; use {subject} in the base's paths
# then: {export: {export_of: base}}                  # further jobs after each one

rank_by: nrmse             # smaller is better; with a minus sign before it, larger is
