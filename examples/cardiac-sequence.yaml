# Cardiac fingerprinting in one breath-hold. The design finds the flip angles, and the delays and echo times left out here.
kind: sequence-design
name: Six heartbeats
protocol:
  excitation: {slice_thickness_mm: 8}
  heartbeat: {pulses: 32, period_ms: 1000}   # 32 pulses fit into the heart's rest in diastole
  preparations:
    - {kind: inversion, beat: 1}
    - {kind: t2, beat: 3}
    - {kind: inversion, beat: 4}
    - {kind: t2, beat: 6}
flip_range_deg: [0, 30]
max_flip_step_deg: 2
search: {evaluations: 400}                   # the default is 2000
closed_loop: {enabled: false}                # the packaged phantom is a brain
