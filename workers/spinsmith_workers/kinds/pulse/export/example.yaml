# An RF pulse and its gradient as a Pulseq file (pulse.seq).
# For a pulse that Spinsmith designed, `spinsmith export RESULT_FOLDER` writes this spec for you, with
# the design's spec as `design`, so that the file is simulated against its tolerances.
kind: pulse-export
name: A small sinc for the scanner

pulse:                     # or {file: pulse.npz} for each of the three
  rf_ut: [-0.1, -0.3, 0.0, 1.2, 3.4, 5.8, 7.4, 7.4, 5.8, 3.4, 1.2, 0.0, -0.3, -0.1]
  gradient_mt_per_m: 15
  dt_s: 5.0e-5

# pulse_type: excitation       # adds its rephaser
# slice_offsets_mm: [-6, 0, 6] # plays the pulse once at each

scanner:                   # state your own scanner's
  max_gradient_mt_per_m: 40
  max_slew_t_per_m_per_s: 150
  max_b1_ut: 20
  gradient_raster_us: 10
  pulseq_version: 1.5.0    # or 1.4.2, or 1.4.1
