# What your own pulse does: its slices, flip angle and bandwidth, in a whole head and through the amplifier.
kind: pulse-evaluation
name: A small sinc for a slab

pulse:                       # or, in its place, pulseq: {file: my.seq}
  rf_ut: [0.0, -0.06, -0.23, -0.41, -0.28, 0.47, 2.01, 4.08, 6.09, 7.33,
          7.33, 6.09, 4.08, 2.01, 0.47, -0.28, -0.41, -0.23, -0.06, 0.0]
  gradient_mt_per_m: 3       # 0 for a pulse that is not selective
  dt_s: 5.0e-5

# What it was meant to be. What you leave out is found by simulation.
# pulse_type: excitation
# flip_deg: 30
# slice_thickness_mm: 31

scanner:
  field_strength_t: 3
  amplifier: {time_constant_us: 35}
