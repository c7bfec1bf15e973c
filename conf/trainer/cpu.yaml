defaults: [/shared/trainer@_here_, _self_]

accelerator: cpu
