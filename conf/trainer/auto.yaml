defaults: [/shared/trainer@_here_, _self_]
