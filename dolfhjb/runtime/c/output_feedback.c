/* The interface of a law that is given readings. s->w holds the estimate, and then the last control. */

static void forget_estimate(STATE *s)
{
    copy(s->w, prior_mean, estimator.n);
    copy(s->covariance, prior_covariance, estimator.n * estimator.n);
}

static bool has_infinity(const double *values, long size)
{
    for (long i = 0; i < size; i++)
        if (isinf(values[i])) return true;
    return false;
}

/* Predict over so many steps up to t, and take in the readings. Returns false if the estimate began anew. */
static bool update_estimate(STATE *s, long steps, const double *readings, const double *told, double t)
{
    const long n = estimator.n;
    const double *held = s->w + n;
    for (long back = steps; back > 0; back--)
        kalman_predict(&estimator, s->w, s->covariance, held, t - back * estimator.dynamics->dt, s->work);
    kalman_correct(&estimator, s->w, s->covariance, readings, told, held, t, s->work);
    if (all_finite(s->w, n) && all_finite(s->covariance, n * n)) return true;
    forget_estimate(s);
    kalman_correct(&estimator, s->w, s->covariance, readings, told, held, t, s->work);
    return false;
}

void RESET(STATE *s)
{
    forget_estimate(s);
    copy(s->w + estimator.n, idle_control, CONTROLS);
    copy(s->parameters, parameter_middles, PARAMETERS);
    s->has_begun = 0;
    s->time = 0;
}

int STEP(STATE *s, const double *input, double t, const double *parameters, double *u)
{
    double z[COORDINATES];
    double told[PARAMETERS + 1] = {0};
    bool is_inside = scale_parameters(parameters, told);
    double gap = s->has_begun ? floor((t - s->time) / estimator.dynamics->dt + 0.5) : 0;
    bool follows = is_valid_time(t) && gap >= 0 && gap <= MOST_STEPS;
    if (!follows || has_infinity(input, estimator.readings) || has_infinity(told, PARAMETERS)) {
        copy(u, idle_control, CONTROLS);
        return BAD_INPUT;
    }
    bool has_lasted = update_estimate(s, s->has_begun ? larger_count((long)gap, 1) : 0, input, told, t);
    for (long k = 0; k < PARAMETERS; k++)
        s->parameters[k] = parameter_middles[k] + parameter_radii[k] * scaled_parameter(&estimator, s->w, k);

    copy(z, to_controller + estimator.n * COORDINATES, COORDINATES);
    add_vector_matrix(z, s->w, to_controller, estimator.n, COORDINATES);
    bool is_near = find_control(z, t, u);
    copy(s->w + estimator.n, u, CONTROLS);
    s->has_begun = 1;
    s->time = t;
    if (!has_lasted) return RESTARTED;
    return is_near && is_inside ? OK : OUTSIDE;
}
