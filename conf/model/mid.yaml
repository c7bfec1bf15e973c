defaults: [/shared/model@_here_, /shared/link@_here_, _self_]

name: mid
dimensions: auto
start: auto
