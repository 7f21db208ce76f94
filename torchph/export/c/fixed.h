/* A run in steps of MODEL_DT. x has the states, then a load on each port, then any drifts that the fit found.
 * Loads and drifts start at zero. The other members are the run's own. */
typedef struct {
    double x[$size];
    double rounded_off[$size];
    double sent[$kept][$room][2];
    int now;
} model_run;

/* Start from the state x, after the command u has been sent for a long time. NULL stands for the middle of
 * the data as x, and for zero as u. */
void model_start(model_run *run, const double *x, const double *u);

/* Send the command u now, and move on by MODEL_DT. The command is held if u_end is NULL, and else moves in a
 * straight line to u_end. It acts after its delay.
 *
 * Returns 0. If a command or the new state is not finite, it returns 1 and the run stays where it was. */
int model_advance(model_run *run, const double *u, const double *u_end);

/* What a log would hold now: the outputs with their offsets, and the sensors' readings. u is the command
 * that is sent now, which matters only if a sensor answers it at once. NULL keeps the last command, or
 * leaves out y or z. */
void model_read(const model_run *run, const double *u, double *y, double *z);
