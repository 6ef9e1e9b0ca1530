# A fingerprinting schedule for a scanner, where the direction of the object's phase is not known.
kind: sequence-design
name: Brain, at four phase directions
pulses: 480
max_duration_s: 6.2
robust:
  directions_deg: [0, 45, 90, 135]
  objective: mean           # or worst
search: {evaluations: 2000} # the default is 30000
