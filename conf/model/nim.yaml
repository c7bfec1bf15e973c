defaults: [/shared/model@_here_, /shared/upstream@_here_, _self_]

name: nim
order: joint
start: auto
restarts: auto
