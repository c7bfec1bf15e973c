defaults: [/shared/model@_here_, _self_]

name: glm
history_size: 16  # history is all that shapes its timing
