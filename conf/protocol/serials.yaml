# Train as soc, test on the other BMP2 and T72 vehicles.
name: serials
