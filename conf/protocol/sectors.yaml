# Enderli's: train at 15 degrees on azimuth 0 to 60, test at 17 on 0 to 45, modulo 180.
name: sectors
