"""The forms of a network, their starts, and the steps that train one."""
