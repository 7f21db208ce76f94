/* FMI 2.0 for co-simulation. The model's own code comes first in this file.
 *
 * The real variables are numbered in this order: inputs, states, outputs, sensors, and the states to start
 * from. Times are in the model's unit, except where they are called seconds. */
#include <stdlib.h>
#include <string.h>

#include "fmi2Functions.h"

enum { STATES = M, OUTPUTS = M + N, SENSORS = 2 * M + N, STARTS = SENSORS + MODEL_N_SENSORS, REALS = STARTS + N };

#define GUID "$guid"
/* The seconds in the model's unit of time. */
#define SECONDS $seconds
static const double delay[ROOM] = MODEL_DELAYS;
$offset

/* From `time` on, the command was u + rate (t - time). */
typedef struct {
    double time, u[ROOM], rate[ROOM];
} Piece;

typedef struct {
    fmi2CallbackFunctions callbacks;
    char *name;
    double real[REALS], rate[ROOM], origin_seconds, time, slack;
    int at_rest, running, stale;
    /* The commands that may still arrive, and the one that each input has reached. */
    Piece *pieces;
    size_t count, room, reached[ROOM];
} Instance;

static fmi2Status say(const Instance *self, fmi2Status status, const char *message)
{
    const fmi2CallbackFunctions *to = &self->callbacks;
    if (to->logger) to->logger(to->componentEnvironment, self->name, status, "logAll", "%s", message);
    return status;
}

/* The largest entry of a move, in spreads of its state where those are known. */
static double size_of(const double *move)
{
    double size = 0;
    for (int i = 0; i < N; i++) size = fmax(size, fabs(move[i]) / (spread[i] > 0 ? spread[i] : 1));
    return size;
}

/* Find the equilibrium under u by implicit Euler steps that grow until they are Newton's. Return whether
 * there is one near the data. */
static int settle(const double *u, double *x)
{
    double A[N * N], B[N * ROOM], factors[N][N], move[N], end[N], miss[N], pace = 0, h = 1;
    int pivots[N], calm = 0;
    memcpy(x, centre, sizeof centre);
    model_jacobian(x, u, A, B);
    for (int i = 0; i < N * N; i++) pace = fmax(pace, sqrt(fabs(A[i] * A[i % N * N + i / N])));
    for (int turn = 0; turn < 2000 && calm < 30; turn++) {
        const double shift = (pace > 0 ? pace : 1) / h;
        linearise(x, u, shift, factors, pivots, B);
        model_dx(x, u, move);
        solve(factors, pivots, move);
        for (int i = 0; i < N; i++) end[i] = x[i] + move[i];
        model_dx(end, u, miss);
        for (int i = 0; i < N; i++) miss[i] -= shift * move[i];
        solve(factors, pivots, miss);
        /* A step that needs a large correction has crossed a sharp law, such as dry friction. */
        if (!all_finite(miss, N) || size_of(miss) > size_of(move) / 2 + 1e-9) {
            h /= 4;
            continue;
        }
        memcpy(x, end, sizeof end);
        /* What only creeps under the longest steps is as good as at rest. */
        calm += h >= 1e9 && size_of(move) < 0.1;
        h = fmin(2 * h, 1e9);
    }
    for (int i = 0; i < N; i++) move[i] = spread[i] > 0 ? x[i] - centre[i] : 0;
    return calm == 30 && size_of(move) < 100;
}

/* The command that arrives now, and its rate. Return the time at which that next changes. */
static double arriving(Instance *self, double *u, double *rate)
{
    double change = HUGE_VAL;
    for (int j = 0; j < M; j++) {
        size_t *k = &self->reached[j];
        while (*k + 1 < self->count && self->pieces[*k + 1].time + delay[j] <= self->time + self->slack) ++*k;
        if (*k + 1 < self->count) change = fmin(change, self->pieces[*k + 1].time + delay[j]);
        rate[j] = self->pieces[*k].rate[j];
        u[j] = self->pieces[*k].u[j] + rate[j] * (self->time - delay[j] - self->pieces[*k].time);
    }
    return change;
}

/* Append the present inputs. Return whether there was memory for them. */
static int remember(Instance *self)
{
    size_t oldest = self->count ? self->count - 1 : 0;
    for (int j = 0; j < M; j++) oldest = self->reached[j] < oldest ? self->reached[j] : oldest;
    if (self->count == self->room) {
        const size_t room = 2 * (self->count - oldest) + 16;
        Piece *pieces = malloc(room * sizeof *pieces);
        if (!pieces) return 0;
        self->count -= oldest;
        if (self->count) memcpy(pieces, self->pieces + oldest, self->count * sizeof *pieces);
        for (int j = 0; j < M; j++) self->reached[j] -= oldest;
        free(self->pieces);
        self->pieces = pieces, self->room = room;
    }
    Piece *piece = &self->pieces[self->count++];
    piece->time = self->time;
    for (int j = 0; j < M; j++) piece->u[j] = self->real[j], piece->rate[j] = self->rate[j];
    return 1;
}

/* Bring the states and the readings up to date. Return 0 if the model has no rest under its first inputs. */
static int refresh(Instance *self)
{
    double u[ROOM] = {0.0}, rate[ROOM], *x = self->real + STATES;
    int found = 1;
    if (self->running) {
        arriving(self, u, rate);
    } else if (!self->at_rest) {
        memcpy(x, self->real + STARTS, sizeof centre);
    } else if (!(found = settle(self->real, x)) && !settle(u, x)) {
        memcpy(x, centre, sizeof centre);
    }
    for (int j = 0; j < M; j++) u[j] = self->running && delay[j] > 0 ? u[j] : self->real[j];
    model_output(x, self->real + OUTPUTS);
    for (int j = 0; j < M; j++) self->real[OUTPUTS + j] += offset[j];
    model_reading(x, u, self->real + SENSORS);
    self->stale = 0;
    return found;
}

fmi2Status fmi2Reset(fmi2Component c)
{
    Instance *self = c;
    memset(self->real, 0, sizeof self->real);
    memset(self->rate, 0, sizeof self->rate);
    memset(self->reached, 0, sizeof self->reached);
    memcpy(self->real + STARTS, centre, sizeof centre);
    self->origin_seconds = self->time = self->slack = 0;
    self->at_rest = self->stale = 1, self->running = 0, self->count = 0;
    return fmi2OK;
}

void fmi2FreeInstance(fmi2Component c)
{
    Instance *self = c;
    if (self) free(self->pieces), free(self->name), free(self);
}

fmi2Component fmi2Instantiate(fmi2String name, fmi2Type type, fmi2String guid, fmi2String resources,
                              const fmi2CallbackFunctions *callbacks, fmi2Boolean visible, fmi2Boolean logging)
{
    Instance *self = calloc(1, sizeof *self);
    (void)resources, (void)visible, (void)logging;
    if (self && name && callbacks && (self->name = malloc(strlen(name) + 1))) {
        strcpy(self->name, name);
        memcpy(&self->callbacks, callbacks, sizeof *callbacks);
        fmi2Reset(self);
        if (type == fmi2CoSimulation && guid && !strcmp(guid, GUID)) return self;
        say(self, fmi2Error, "This FMU is for co-simulation, with the GUID in its own description.");
    }
    fmi2FreeInstance(self);
    return NULL;
}

fmi2Status fmi2SetupExperiment(fmi2Component c, fmi2Boolean has_tolerance, fmi2Real tolerance, fmi2Real start,
                               fmi2Boolean has_stop, fmi2Real stop)
{
    (void)has_tolerance, (void)tolerance, (void)has_stop, (void)stop;
    ((Instance *)c)->origin_seconds = start;
    return fmi2OK;
}

fmi2Status fmi2ExitInitializationMode(fmi2Component c)
{
    Instance *self = c;
    if (!refresh(self)) say(self, fmi2Warning, "No rest was found under the first inputs, so the model moves.");
    /* Before the start, each input had its first value. */
    if (!remember(self)) return say(self, fmi2Error, "Out of memory.");
    memset(self->pieces->rate, 0, sizeof self->rate);
    self->running = 1;
    return fmi2OK;
}

fmi2Status fmi2DoStep(fmi2Component c, fmi2Real now_seconds, fmi2Real step_seconds, fmi2Boolean final)
{
    Instance *self = c;
    const double step = step_seconds / SECONDS, end = (now_seconds - self->origin_seconds) / SECONDS + step;
    (void)final;
    if (!self->running || !(step >= 0)) return say(self, fmi2Error, "A step must go forward, after the start.");
    if (!remember(self)) return say(self, fmi2Error, "Out of memory.");
    /* An arrival and the end of a step that differ only by rounding are one. */
    self->slack = 1e-9 * step + 1e-15 * (fabs(now_seconds) / SECONDS + fabs(end));
    while (self->time < end) {
        double u[ROOM] = {0.0}, rate[ROOM], u_end[ROOM] = {0.0}, *x = self->real + STATES;
        const double change = arriving(self, u, rate), goal = change < end - self->slack ? change : end;
        for (int j = 0; j < M; j++) u_end[j] = u[j] + rate[j] * (goal - self->time);
        if (model_ramp(x, u, u_end, goal - self->time, x)) {
            return say(self, fmi2Error, "The model diverges, or an input is not finite.");
        }
        self->time = goal;
    }
    for (int j = 0; j < M; j++) self->real[j] += self->rate[j] * step;
    self->stale = 1;
    return fmi2OK;
}

fmi2Status fmi2GetReal(fmi2Component c, const fmi2ValueReference at[], size_t count, fmi2Real values[])
{
    Instance *self = c;
    if (self->stale) refresh(self);
    for (size_t k = 0; k < count; k++) {
        if (at[k] >= REALS) return say(self, fmi2Error, "There is no such variable.");
        values[k] = self->real[at[k]];
    }
    return fmi2OK;
}

fmi2Status fmi2SetReal(fmi2Component c, const fmi2ValueReference at[], size_t count, const fmi2Real values[])
{
    Instance *self = c;
    for (size_t k = 0; k < count; k++) {
        const int input = at[k] + 1ULL <= M, start = !self->running && at[k] >= STARTS && at[k] < REALS;
        if (!input && !start) return say(self, fmi2Error, "That variable cannot be set now.");
        self->real[at[k]] = values[k];
        self->stale = 1;
    }
    return fmi2OK;
}

fmi2Status fmi2SetRealInputDerivatives(fmi2Component c, const fmi2ValueReference at[], size_t count,
                                       const fmi2Integer order[], const fmi2Real values[])
{
    Instance *self = c;
    for (size_t k = 0; k < count; k++) {
        if (at[k] + 1ULL > M) return say(self, fmi2Error, "That variable is no input.");
        if (order[k] == 1) self->rate[at[k]] = values[k] * SECONDS;
    }
    return fmi2OK;
}

/* The one Boolean says whether to start at rest. */
fmi2Status fmi2GetBoolean(fmi2Component c, const fmi2ValueReference at[], size_t count, fmi2Boolean values[])
{
    for (size_t k = 0; k < count; k++) {
        if (at[k]) return say(c, fmi2Error, "There is no such variable.");
        values[k] = ((Instance *)c)->at_rest;
    }
    return fmi2OK;
}

fmi2Status fmi2SetBoolean(fmi2Component c, const fmi2ValueReference at[], size_t count, const fmi2Boolean values[])
{
    Instance *self = c;
    for (size_t k = 0; k < count; k++) {
        if (at[k] || self->running) return say(self, fmi2Error, "That variable cannot be set now.");
        self->at_rest = values[k] != 0, self->stale = 1;
    }
    return fmi2OK;
}

/* The standard asks for the remaining functions too, though they have nothing to do here. */
#ifdef __GNUC__
#pragma GCC diagnostic ignored "-Wunused-parameter"
#endif
#define NONE(name, type) \
    fmi2Status name(fmi2Component c, const fmi2ValueReference at[], size_t count, type values[]) \
    { return count ? say(c, fmi2Error, "There is no such variable.") : fmi2OK; }
#define UNOFFERED(name, ...) \
    fmi2Status name(fmi2Component c, __VA_ARGS__) { return say(c, fmi2Error, #name " is not offered."); }
#define NO_STATUS(name, type) \
    fmi2Status name(fmi2Component c, const fmi2StatusKind kind, type *value) { return fmi2Discard; }

const char *fmi2GetTypesPlatform(void) { return fmi2TypesPlatform; }
const char *fmi2GetVersion(void) { return fmi2Version; }
fmi2Status fmi2SetDebugLogging(fmi2Component c, fmi2Boolean on, size_t count, const fmi2String kinds[]) { return fmi2OK; }
fmi2Status fmi2EnterInitializationMode(fmi2Component c) { return fmi2OK; }
fmi2Status fmi2Terminate(fmi2Component c) { return fmi2OK; }
fmi2Status fmi2CancelStep(fmi2Component c) { return say(c, fmi2Error, "No step is running."); }
NONE(fmi2GetInteger, fmi2Integer)
NONE(fmi2SetInteger, const fmi2Integer)
NONE(fmi2GetString, fmi2String)
NONE(fmi2SetString, const fmi2String)
UNOFFERED(fmi2GetFMUstate, fmi2FMUstate *state)
UNOFFERED(fmi2SetFMUstate, fmi2FMUstate state)
UNOFFERED(fmi2FreeFMUstate, fmi2FMUstate *state)
UNOFFERED(fmi2SerializedFMUstateSize, fmi2FMUstate state, size_t *size)
UNOFFERED(fmi2SerializeFMUstate, fmi2FMUstate state, fmi2Byte bytes[], size_t size)
UNOFFERED(fmi2DeSerializeFMUstate, const fmi2Byte bytes[], size_t size, fmi2FMUstate *state)
UNOFFERED(fmi2GetDirectionalDerivative, const fmi2ValueReference of[], size_t n, const fmi2ValueReference by[],
          size_t m, const fmi2Real direction[], fmi2Real values[])
UNOFFERED(fmi2GetRealOutputDerivatives, const fmi2ValueReference at[], size_t count, const fmi2Integer order[],
          fmi2Real values[])
NO_STATUS(fmi2GetStatus, fmi2Status)
NO_STATUS(fmi2GetRealStatus, fmi2Real)
NO_STATUS(fmi2GetIntegerStatus, fmi2Integer)
NO_STATUS(fmi2GetBooleanStatus, fmi2Boolean)
NO_STATUS(fmi2GetStringStatus, fmi2String)
