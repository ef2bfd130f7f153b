/* The interface of a law that is given the state. */

void RESET(STATE *s)
{
    s->unused = 0;
}

int STEP(STATE *s, const double *input, double t, const double *parameters, double *u)
{
    double z[COORDINATES];
    double scaled[PARAMETERS + 1] = {0};
    bool is_inside = scale_parameters(parameters, scaled);
    double square = dot(input, input, to_coordinates.d - PARAMETERS) + dot(scaled, scaled, PARAMETERS);
    (void)s;
    if (!isfinite(square) || !is_valid_time(t)) {
        copy(u, idle_control, CONTROLS);
        return BAD_INPUT;
    }
    project(z, &to_coordinates, input, scaled, PARAMETERS);
    bool is_near = find_control(z, t, u);
    return is_near && is_inside && square <= to_coordinates.longest ? OK : OUTSIDE;
}
