/* The elementary operations of a program, with their partial derivatives. */
#ifndef DOLFHJB_KERNELS_OPERATIONS
#define DOLFHJB_KERNELS_OPERATIONS

#include "common.h"

/* Files and dynamics/compiled/instructions.py have the same numbers. Comparisons give 1 or 0. SELECT(a, b) is a
 * where b is 1, and 0 where b is 0, even if a is not finite there. */
enum {
    MULTIPLY, DIVIDE, POWER, SELECT, LESS, LESS_EQUAL,
    ABS, SQRT, EXP, LOG, SIN, COS, TANH, ARCTAN, ERF,
    OPERATIONS
};

#define TWO_OVER_ROOT_PI 1.1283791670955126

KERNEL double operate(uint32_t operation, double a, double b)
{
    switch (operation) {
    case MULTIPLY: return a * b;
    case DIVIDE: return a / b;
    case POWER: return pow(a, b);
    case SELECT: return b != 0 ? a * b : 0;
    case LESS: return isnan(a - b) ? NAN : (a < b ? 1 : 0);
    case LESS_EQUAL: return isnan(a - b) ? NAN : (a <= b ? 1 : 0);
    case ABS: return fabs(a);
    case SQRT: return sqrt(a);
    case EXP: return exp(a);
    case LOG: return log(a);
    case SIN: return sin(a);
    case COS: return cos(a);
    case TANH: return tanh(a);
    case ARCTAN: return atan(a);
    default: return erf(a);
    }
}

/* A derivative that does not exist, as for a root at zero, counts as 0. */
KERNEL double finite_or_zero(double value)
{
    return isfinite(value) ? value : 0;
}

typedef struct {
    double by_a;
    double by_b;
} first_partials;

typedef struct {
    double by_aa;
    double by_ab;
    double by_bb;
} second_partials;

KERNEL first_partials differentiate(uint32_t operation, double a, double b)
{
    double by_a = 0;
    double by_b = 0;
    switch (operation) {
    case MULTIPLY:
        by_a = b;
        by_b = a;
        break;
    case DIVIDE:
        by_a = 1 / b;
        by_b = -a / (b * b);
        break;
    case POWER:
        by_a = b * pow(a, b - 1);
        by_b = pow(a, b) * log(a);
        break;
    case SELECT: by_a = b; break;
    case ABS: by_a = a > 0 ? 1 : (a < 0 ? -1 : 0); break;
    case SQRT: by_a = 0.5 / sqrt(a); break;
    case EXP: by_a = exp(a); break;
    case LOG: by_a = 1 / a; break;
    case SIN: by_a = cos(a); break;
    case COS: by_a = -sin(a); break;
    case TANH: by_a = 1 - tanh(a) * tanh(a); break;
    case ARCTAN: by_a = 1 / (1 + a * a); break;
    case ERF: by_a = TWO_OVER_ROOT_PI * exp(-a * a); break;
    }
    return (first_partials){finite_or_zero(by_a), finite_or_zero(by_b)};
}

KERNEL second_partials differentiate_twice(uint32_t operation, double a, double b)
{
    double by_aa = 0;
    double by_ab = 0;
    double by_bb = 0;
    switch (operation) {
    case MULTIPLY: by_ab = 1; break;
    case DIVIDE:
        by_ab = -1 / (b * b);
        by_bb = 2 * a / (b * b * b);
        break;
    case POWER:
        by_aa = b * (b - 1) * pow(a, b - 1) / a;
        by_ab = pow(a, b - 1) * (1 + b * log(a));
        by_bb = pow(a, b) * log(a) * log(a);
        break;
    case SQRT: by_aa = -0.25 / sqrt(a) / a; break;
    case EXP: by_aa = exp(a); break;
    case LOG: by_aa = -1 / (a * a); break;
    case SIN: by_aa = -sin(a); break;
    case COS: by_aa = -cos(a); break;
    case TANH: by_aa = -2 * tanh(a) * (1 - tanh(a) * tanh(a)); break;
    case ARCTAN: by_aa = -2 * a / ((1 + a * a) * (1 + a * a)); break;
    case ERF: by_aa = -2 * a * TWO_OVER_ROOT_PI * exp(-a * a); break;
    }
    return (second_partials){finite_or_zero(by_aa), finite_or_zero(by_ab), finite_or_zero(by_bb)};
}

#endif
