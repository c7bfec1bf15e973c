name: rust2005
