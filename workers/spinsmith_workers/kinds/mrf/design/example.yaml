# Design an MR fingerprinting schedule for the packaged brain slice and spiral.
# Every key but `kind` is optional; docs/sequence-design.md lists them all.
kind: sequence-design
name: Brain, 480 pulses
pulses: 480
flip_range_deg: [0, 73]
tr_range_ms: [10, 100]
max_duration_s: 6.2        # no longer than the standard schedule
search:
  method: auto             # or anisa, ssmc, l-bfgs-b, slsqp
  evaluations: 6000        # about 20 s on two cores; the default is 30000
# robust: {directions_deg: [0, 45, 90, 135], objective: mean}
# start: {flip_deg: {file: schedule.csv}, tr_ms: {file: schedule.csv}}
