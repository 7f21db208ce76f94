#ifndef MODEL_H_INCLUDED
#define MODEL_H_INCLUDED

#define MODEL_N_STATES $n
#define MODEL_N_INPUTS $m
#define MODEL_N_SENSORS $c
/* An initialiser for an array with the delay of each input. */
#define MODEL_DELAYS {$delays}
$settings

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

$stepping
#ifdef __cplusplus
}
#endif

#endif
