defaults: [/shared/model@_here_, _self_]

name: auto
families: auto
excitatory: auto
suppressive: auto
divisive: auto
