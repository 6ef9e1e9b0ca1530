# A given shim on three simulated heads.
kind: shim-evaluation
name: One shim on three heads

weights:                # or {file: shim.npz}, from a design
  magnitude: [1.35, 1.35, 1.35, 1.35, 1.35, 1.35, 1.35, 1.35]
  phase_deg: [0, -45, -90, -135, 180, 135, 90, 45]

# For your own maps, with the channel axis last, replace this line:
#   b1: {file: maps.mat, key: b1}
#   mask: {file: maps.mat, key: mask}
simulated_head: {size: 48, subjects: 3}

target: 1.0             # the field that the weights are meant to make
limits:
  local_sar: {max: 8.0}
