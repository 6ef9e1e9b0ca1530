# Design an MR fingerprinting scan for a scanner, and try it in a simulated scan of a brain.
# Every key but `kind` is optional; docs/reference/specs/sequence-design.md lists them all.
kind: sequence-design
name: Brain in 6.25 s
max_duration_s: 6.25       # as long as the standard schedule's 480 pulses
search:
  evaluations: 1000        # the default is 2000
scanner:                   # state your own scanner's
  max_gradient_mt_per_m: 40
  max_slew_t_per_m_per_s: 150
  max_b1_ut: 20
max_b1_rms_ut: 2           # the RF power; the standard schedule has 0.8
# organ: liver             # published tissues at scanner.field_strength_t
# tissues:                 # or your own
#   - {name: liver, t1_ms: 800, t2_ms: 34}
#   - {name: lesion, t1_ms: 1300, t2_ms: 70}
# unknowns: []             # if you will take a B1 map; otherwise the scan measures B1 too
# bound_pool: {fraction: 0} # for a phantom, and not for living tissue
# preset: paper            # the problem of Jordan et al. 2021, on an ideal slice
