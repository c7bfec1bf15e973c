defaults: [/shared/model@_here_, _self_]

name: ln
history: 0
