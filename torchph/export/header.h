#ifndef MODEL_H_INCLUDED
#define MODEL_H_INCLUDED

#define MODEL_N_STATES %(n)d
#define MODEL_N_INPUTS %(m)d
#define MODEL_N_SENSORS %(c)d
/* An initialiser for an array with the delay of each input. */
#define MODEL_DELAYS {%(delays)s}

#ifdef __cplusplus
extern "C" {
#endif

/* dx/dt at the state x under the command u. */
void model_dx(const double *x, const double *u, double *dx);

/* What the sensors read. */
void model_reading(const double *x, const double *u, double *z);

/* The output of each port, without its sensor's offset. */
void model_output(const double *x, double *y);

/* The stored energy, in H[0]. */
void model_energy(const double *x, double *H);

/* The derivatives of dx/dt, row by row: A[i * MODEL_N_STATES + j] is that of dx[i] in x[j], and
 * B[i * MODEL_N_INPUTS + j] that of dx[i] in u[j]. */
void model_jacobian(const double *x, const double *u, double *A, double *B);

/* The state a time dt >= 0 after x, while u is held.
 *
 * The step is divided until the error of each part is below MODEL_TOLERANCE (1e-8) of each state's spread,
 * by a method that is stable however stiff the model is. MODEL_MOST_TRIES (100000) bounds the work. Define
 * either when compiling to change it.
 *
 * Returns 0. If the bound is reached, or an argument is not finite, it returns 1 and leaves next alone. */
int model_step(const double *x, const double *u, double dt, double *next);

/* The same, while the command moves in a straight line from u to u_end. */
int model_ramp(const double *x, const double *u, const double *u_end, double dt, double *next);

#ifdef __cplusplus
}
#endif

#endif
