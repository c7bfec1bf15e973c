defaults: [/shared/model@_here_, _self_]

name: cbsm
history_size: 10
excitatory: auto
suppressive: auto
start: auto
balance: auto
excitatory_reversal: 0.0    # mV
inhibitory_reversal: -80.0  # mV
spike_threshold: -70.0      # mV
spike_slope: 4.0            # mV
least_leak: 20.0            # 1/s
