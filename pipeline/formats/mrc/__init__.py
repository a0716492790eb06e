"""MRC and CCP4 maps, stacks and movies. mrcfile reads and makes the header."""
