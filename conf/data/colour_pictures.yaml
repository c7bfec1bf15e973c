name: colour_pictures
pictures: null
cells: null
seed: 0
