/* What both interfaces share. The kernels above are dolfhjb's own, and the constants and the data are generated.
 *
 * COORDINATES, CONTROLS and PARAMETERS are the sizes of the law's z, of u and of the parameters.
 */

/* Returns whether z is near the nodes. Where it is so far that the law overflows, u is the idle control. */
static bool find_control(const double *z, double t, double *u)
{
    WORK_STORAGE double work[LAW_WORK];
    WORK_STORAGE long index_work[LAW_INDEX_WORK];
    double distance = LAW_CONTROL(&reduced_law, z, t, u, work, index_work);
    if (all_finite(u, CONTROLS)) return distance <= RADIUS;
    copy(u, idle_control, CONTROLS);
    return false;
}

static bool is_valid_time(double t)
{
    return isfinite(t) && t >= FIRST_TIME && t <= LAST_TIME;
}

/* To -1 and 1 at the ends of their ranges, with NaN for those not given. Returns whether none lies outside. */
static bool scale_parameters(const double *parameters, double *scaled)
{
    bool is_inside = true;
    for (long k = 0; k < PARAMETERS; k++) {
        scaled[k] = parameters ? (parameters[k] - parameter_middles[k]) / parameter_radii[k] : NAN;
        if (fabs(scaled[k]) > 1 + 1e-9) is_inside = false;
    }
    return is_inside;
}
