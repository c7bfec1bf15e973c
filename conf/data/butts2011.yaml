name: butts2011
