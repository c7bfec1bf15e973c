from subunits.data.repeats import first_showings as first_showings
