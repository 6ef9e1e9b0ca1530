# A given pulse on three simulated heads: a hard pulse of 0.2 ms in the circularly polarised mode.
kind: ptx-evaluation
name: One pulse on three heads

pulse:                  # or {file: pulse.npz}, from a design
  rf_ut:                # (samples, channels); rf_v for volts
    magnitude: [[4.4, 4.4, 4.4, 4.4, 4.4, 4.4, 4.4, 4.4]]
    phase_deg: [[0, -45, -90, -135, 180, 135, 90, 45]]
  dt_s: 2.0e-4          # gradient_mt_per_m, as (samples, 3), is optional

# For your own maps, with the channel axis last, replace this line:
#   b1: {file: maps.mat, key: b1}
#   mask: {file: maps.mat, key: mask}
#   voxel_size_mm: 3.5
simulated_head: {size: 48, subjects: 3}

flip_deg: 10            # what the pulse is meant to make
tr_ms: 10               # power and SAR are averaged over this time
limits:
  local_sar: {max: 2.0}
