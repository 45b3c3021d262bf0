# MSTAR's ten classes: train at 17 degrees, test at 15.
name: soc
