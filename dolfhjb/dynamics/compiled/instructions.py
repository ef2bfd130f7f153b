"""The numbers of a program's operations, as in ``kernels/operations.h``."""

MULTIPLY, DIVIDE, POWER, SELECT, LESS, LESS_EQUAL = range(6)
ABS, SQRT, EXP, LOG, SIN, COS, TANH, ARCTAN, ERF = range(6, 15)
