# Eight smooth RF envelopes that excite a disc in a simulated head during a spiral.
kind: envelope-design
name: A disc with smooth envelopes

# For your own problem, replace these three lines by
#   b1: {file: maps.mat, key: b1}
#   trajectory: {file: k.npy}     # complex, in cycles per pixel
#   target: {file: pattern.npy}
# or by `matrix` and `target`.
simulated_head: {size: 40}
spiral: {turns: 4, samples: 160, max_k: 0.25}
disc: {radius_px: 6, centre_px: [-3, 2]}

smoothness_weight: 1.0  # the cost of a rough magnitude; leave both weights out to derive them from the maps
power_weight: 1.0e-3
method: maco            # or maco-lcqp, or iqml
