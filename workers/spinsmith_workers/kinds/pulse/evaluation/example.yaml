# What your own pulse does: its slices, flip angle and bandwidth, in a whole head and through the amplifier.
kind: pulse-evaluation
name: A small sinc

pulse:                       # or, in its place, pulseq: {file: my.seq}
  rf_ut: [-0.02, -0.13, -0.25, -0.18, 0.32, 1.38, 2.88, 4.48, 5.75, 6.44,
          6.44, 5.75, 4.48, 2.88, 1.38, 0.32, -0.18, -0.25, -0.13, -0.02]
  gradient_mt_per_m: 12      # 0 for a pulse that is not selective
  dt_s: 5.0e-5

# What it was meant to be. What you leave out is found by simulation.
# pulse_type: excitation
# flip_deg: 30
# slice_thickness_mm: 6

scanner:
  field_strength_t: 3
  amplifier: {time_constant_us: 35}
