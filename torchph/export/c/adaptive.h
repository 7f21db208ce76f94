/* The state a time dt >= 0 after x, while u is held.
 *
 * The step is divided until the error of each part is below MODEL_TOLERANCE ($tolerance) of each state's spread,
 * by a method that is stable however stiff the model is. MODEL_MOST_TRIES (100000) bounds the work. Define
 * either when compiling to change it.
 *
 * Returns 0. If the bound is reached, or an argument is not finite, it returns 1 and leaves next alone. */
int model_step(const double *x, const double *u, double dt, double *next);

/* The same, while the command moves in a straight line from u to u_end. */
int model_ramp(const double *x, const double *u, const double *u_end, double dt, double *next);
