# An RF shim for one slice of a simulated head, within amplitude and SAR limits.
kind: shim-design
name: Shim of a simulated head

# For your own maps, with the channel axis last, replace this line:
#   b1: {file: maps.mat, key: b1}
#   mask: {file: maps.mat, key: mask}
#   b1_unit: relative     # or uT/V or nT/V, for a shim in volts
# or, from a Siemens scanner, `b1: {file: AdjDataUser.mat}` with `limits: {sar_file: {file: SarDataUser.mat}}`.
simulated_head: {size: 64}

target: 1.0             # the wanted field, in microtesla if the maps are per volt
power_weight: 1.0e-5    # trades uniformity for power; `l_curve: true` shows the trade

limits:
  channel_amplitude: 2.5
  # With your own maps, add `matrices: {file: vops.mat, key: VOP}` to each SAR limit.
  local_sar: {max: 5.0}
  global_sar: {max: 2.5}
