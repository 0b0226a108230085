"""The weights of red and blue in BT.601's luma. Green has the rest, so that grey stays itself."""

RED, BLUE = 0.299, 0.114
# The same for whole numbers of up to 16 bits. Differences from green then fit 32 bits.
BITS = 16
WHOLE_RED, WHOLE_BLUE, HALF = round(RED * 2**BITS), round(BLUE * 2**BITS), 2 ** (BITS - 1)
WHOLE_GREEN = 2**BITS - WHOLE_RED - WHOLE_BLUE
