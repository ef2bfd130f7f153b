/* What both interfaces share. The kernels above are dolfhjb's own, and the constants and the data are generated.
 *
 * COORDINATES, CONTROLS and PARAMETERS are the sizes of the law's z, of u and of the parameters.
 */

#if IS_EXACT

/* Write the control to u, and return the distance to the nearest node. */
static double apply_law(const double *z, double t, double *u)
{
    /* These are too large for a stack, so this law serves one thread at a time. */
    static double work[LAW_WORK];
    static long index_work[PLANNED];
    static bool flag_work[PLANNED];
    long nodes[BLENDED_NODES];
    double weights[BLENDED_NODES];
    planned_controls(&exact_law, 1, z, &t, u, work, index_work, flag_work);
    return weigh_nodes(&marked_region, z, t, nodes, weights, work);
}

#else

/* Write the control to u, and return the distance to the nearest node. */
static double apply_law(const double *z, double t, double *u)
{
    double work[LAW_WORK];
    long index_work[CONTROLS];
    return blend_control(&blended_law, z, t, u, work, index_work);
}

#endif

/* Returns whether z is near the nodes. Where it is so far that the law overflows, u is the idle control. */
static bool find_control(const double *z, double t, double *u)
{
    double distance = apply_law(z, t, u);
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
