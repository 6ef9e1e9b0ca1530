# A schedule as a complete FISP spiral scan, in a Pulseq file (sequence.seq).
# For a schedule that Spinsmith designed, `spinsmith export RESULT_FOLDER` writes this spec for you.
kind: sequence-export
name: Standard schedule for the scanner

schedule:
  pulses: 480              # the standard schedule; or your own:
  # flip_deg: {file: schedule.csv}
  # tr_ms: {file: schedule.csv}
te_ms: 2
round_to_raster: false     # true moves TRs and TEs onto the gradient raster
slice_positions_mm: [0]    # or several, such as [-10, 0, 10]

matrix: 256
trajectory:
  spiral: {arms: 48, field_of_view_mm: 300, dwell_us: 4}
  # radial: {spokes: 89}   # in place of the spiral; leave out te_ms
protocol:
  excitation: {slice_thickness_mm: 5, duration_ms: 1.6, time_bandwidth: 4}
  spoiler_cycles: 4        # across the slice
  preparations:
    - {kind: inversion}
    # - {kind: t2, before_pulse: 241, echo_time_ms: 60}
  # dummy_shots: 1
  # shot_wait_ms: 2000
noise_readouts: 0          # before the first pulse, for the coils' noise

scanner:                   # state your own scanner's
  max_gradient_mt_per_m: 40
  max_slew_t_per_m_per_s: 150
  max_b1_ut: 20
  gradient_raster_us: 10
  rf_dead_time_us: 100
  rf_ringdown_us: 30
  adc_dead_time_us: 10
  max_adc_segment_samples: 8192  # 1000 for older Siemens interpreters
  # forbidden_bands_hz: [[540, 640], [1030, 1250]]
  pulseq_version: 1.5.0    # or 1.4.2, or 1.4.1
