defaults: [/shared/model@_here_, _self_]

name: glm
