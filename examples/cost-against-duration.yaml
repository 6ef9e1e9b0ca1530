# A campaign: what a longer scan buys. Its page in the dashboard plots the Pareto front of any two metrics.
name: Cost against duration
base:
  kind: sequence-design
  preset: paper
  tr_range_ms: [10, 30]
  search: {evaluations: 1000}
grid:
  pulses: [144, 240, 480]
rank_by: cost
