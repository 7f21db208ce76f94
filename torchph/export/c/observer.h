/* An extended Kalman filter, as torchph's Observer. It estimates the state and a lasting load on each port,
 * leaves out spikes and error values, and follows a jump that lasts.
 *
 * The estimate is run.x. To forecast, advance a copy of run. `disturbance` is what seems to be added to each
 * port, after any input map. The other members are the filter's own. */
typedef struct {
    model_run run;
    double disturbance[$room];
    double U[$size][$size], D[$size], response[$size], level[2];
    struct {
        double scale, least, reach, believed, last, lean;
        int count, misses, has_believed, has_last;
    } signal[$signals];
    int started;
} model_observer;

/* Forget everything. */
void model_observer_start(model_observer *observer);

/* Take in one row. Call it every MODEL_DT.
 *
 * x has the MODEL_N_MEASURED first states, y the outputs and z the sensors. u is the command from now on.
 * Give NULL for what was not read, or NAN for single entries. A missing command keeps its last value, which
 * at first is zero.
 *
 * Returns 0, or 1 if the model diverges from the estimate. Start the observer again then. */
int model_observe(model_observer *observer, const double *x, const double *u, const double *y, const double *z);

/* Set the command from the latest row on. Call it once a controller has used the estimate. */
void model_send(model_observer *observer, const double *u);
