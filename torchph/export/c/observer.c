/* The observer. Its states and signals count in their spreads, and its covariance is kept as U diag(D) U',
 * where U is upper triangular with ones on the diagonal. Rounding cannot make that indefinite. */
enum { WIDE = 3 * N };
#define EACH_ENTRY for (int i = 0; i < N; i++) for (int j = 0; j < N; j++)

/* sum += left right */
static void multiply(double left[N][N], double right[N][N], double sum[N][N])
{
    for (int i = 0; i < N; i++) {
        for (int j = 0; j < N; j++) {
            double total = sum[i][j];
            for (int k = 0; k < N; k++) total += left[i][k] * right[k][j];
            sum[i][j] = total;
        }
    }
}

/* Replace A by exp(A) - I, by scaling and squaring. Leaving I out keeps the slow modes of a stiff model. */
static void exponentiate(double A[N][N])
{
    static const double taylor[] = {0.0, 1.0, 1.0 / 2, 1.0 / 6, 1.0 / 24, 1.0 / 120, 1.0 / 720, 1.0 / 5040};
    double square[N][N], turns[2][N][N], norm = 0, share = 1;
    int squarings = 0, now = 0;
    for (int i = 0; i < N; i++) {
        double total = 0;
        for (int j = 0; j < N; j++) total += fabs(A[i][j]);
        norm = total > norm ? total : norm;
    }
    for (; share * norm > 0.25 && squarings < 60; squarings++) share /= 2;
    EACH_ENTRY A[i][j] *= share, square[i][j] = 0;
    multiply(A, A, square);
    for (int k = 6; k >= 0; k -= 2, now = !now) {
        EACH_ENTRY turns[!now][i][j] = taylor[k + 1] * A[i][j];
        for (int i = 0; i < N; i++) turns[!now][i][i] += taylor[k];
        if (k < 6) multiply(square, turns[now], turns[!now]);
    }
    for (; squarings; squarings--, now = !now) {
        EACH_ENTRY turns[!now][i][j] = 2 * turns[now][i][j];
        multiply(turns[now], turns[now], turns[!now]);
    }
    EACH_ENTRY A[i][j] = turns[now][i][j];
}

/* Set the covariance to rows diag(weights) rows', by Thornton's weighted Gram-Schmidt. */
static void refactor(model_observer *self, double rows[N][WIDE], const double *weights)
{
    for (int j = N - 1; j >= 0; j--) {
        double weighted[WIDE], norm = 0;
        for (int k = 0; k < WIDE; k++) norm += (weighted[k] = weights[k] * rows[j][k]) * rows[j][k];
        self->D[j] = norm;
        for (int i = 0; i < j; i++) {
            double along = 0;
            for (int k = 0; k < WIDE; k++) along += rows[i][k] * weighted[k];
            self->U[i][j] = along = norm > TINY ? along / norm : 0;
            for (int k = 0; k < WIDE; k++) rows[i][k] -= along * rows[j][k];
        }
    }
}

/* Take the covariance over a step, to F (P + W / 2) F' + W / 2, where F - I is `rise`. */
static void carry_over(model_observer *self, double rise[N][N])
{
    double rows[N][WIDE], weights[WIDE], response[N];
    EACH_ENTRY {
        double state = self->U[i][j], pushed = force[i][j];
        for (int k = 0; k < N; k++) state += rise[i][k] * self->U[k][j], pushed += rise[i][k] * force[k][j];
        rows[i][j] = state, rows[i][N + j] = pushed, rows[i][2 * N + j] = force[i][j];
    }
    for (int i = 0; i < N; i++) {
        const double gained = fixed[i] + self->level[0] * (adapted[i] + self->level[1] * load[i]);
        weights[i] = self->D[i], weights[N + i] = weights[2 * N + i] = gained / 2;
        response[i] = self->response[i];
    }
    EACH_ENTRY self->response[i] += rise[i][j] * response[j];
    refactor(self, rows, weights);
}

/* After a jump, the states may be anywhere within this share of their variance. */
static void loosen(model_observer *self, double share)
{
    double rows[N][WIDE] = {{0.0}}, weights[WIDE] = {0.0};
    EACH_ENTRY rows[i][j] = self->U[i][j];
    for (int i = 0; i < N; i++) {
        rows[i][N + i] = 1, weights[i] = self->D[i], weights[N + i] = share * jump[i];
        self->response[i] = 0;
    }
    refactor(self, rows, weights);
}

/* Set seen = U' C', and return C P C'. */
static double project(const model_observer *self, const double *C, double *seen)
{
    double variance = 0;
    for (int j = 0; j < N; j++) {
        double total = 0;
        for (int i = 0; i < N; i++) total += self->U[i][j] * C[i];
        seen[j] = total;
        variance += self->D[j] * total * total;
    }
    return variance;
}

/* Bierman's update of the covariance by one reading with this noise. `gain` gets the Kalman gain. */
static void absorb(model_observer *self, const double *seen, double variance, double *gain)
{
    double before = 1 / variance;
    for (int j = 0; j < N; j++) {
        const double part = self->D[j] * seen[j], pull = seen[j] * before, known = variance;
        variance += part * seen[j];
        before = 1 / variance;
        self->D[j] *= known * before;
        for (int i = 0; i < j; i++) {
            const double entry = self->U[i][j];
            self->U[i][j] = entry - pull * gain[i];
            gain[i] += entry * part;
        }
        gain[j] = part;
    }
    for (int i = 0; i < N; i++) gain[i] *= before;
}

static double within(double value, double low, double high)
{
    return value < low ? low : value > high ? high : value;
}

/* Take in a reading of the signal s, whose slopes are given. `shift` gathers the changes of the estimate. */
static void correct(model_observer *self, int s, double value, double predicted, const double *slope, double *shift)
{
#define OWN self->signal[s]
    double C[N], seen[N], gain[N], innovation = value - predicted, effect = 0, trust = 1;
    if (period[s] > 0) innovation -= period[s] * floor(innovation / period[s] + 0.5);
    innovation *= per_size[s];
    for (int i = 0; i < N; i++) {
        C[i] = slope[i] * unit[i] * per_size[s];
        innovation -= C[i] * shift[i];
        effect += C[i] * self->response[i];
    }
    /* An error value may be the largest number that there is, whose square is none. */
    innovation = within(innovation, -HUGE_MISS, HUGE_MISS);
    double variance = project(self, C, seen) + noise[s];
    const double surprise = within(innovation * innovation / (variance * OWN.scale), 0, HUGE_MISS * HUGE_MISS);
    const double change = OWN.has_believed ? within(fabs(value - OWN.believed) * per_size[s], 0, HUGE_MISS) : 0;
    const int spike = surprise > GATE * GATE;
    const int wild = OWN.has_believed ? change > OWN.reach && (period[s] > 0 || spike) : value == -999 || value == -9999;
    const int repeated = OWN.has_last && value == OWN.last && (!OWN.has_believed || change > FAR);
    int settled = OWN.count >= SETTLED;
    OWN.last = value, OWN.has_last = 1;
    if (wild || (settled && spike)) {
        OWN.misses += !repeated;
        if (OWN.misses < CONFIRMED) {
            if (wild || repeated) return;
            trust = GATE * GATE / surprise;
        } else {
            loosen(self, within(JUMP_VARIANCE * surprise * variance, 0, 1));
            variance = project(self, C, seen) + noise[s], effect = 0, settled = 0;
            OWN.count = OWN.count < RECOUNT ? OWN.count : RECOUNT;
            OWN.reach = OWN.reach > FAR * change ? OWN.reach : FAR * change;
        }
    }
    if (trust == 1) {
        const double least = LEAST_OF_CHANGE * LEAST_OF_CHANGE * change * change / noise[s];
        OWN.misses = 0, OWN.believed = value, OWN.has_believed = 1;
        OWN.least = within(least, OWN.least, LEAST_SHARE * LEAST_SHARE);
    }
    /* A spike counts as a reading with more noise. */
    absorb(self, seen, noise[s] + variance * (1 / trust - 1), gain);
    for (int i = 0; i < N; i++) {
        shift[i] += gain[i] * innovation;
        self->response[i] += gain[i] * (innovation - effect);
    }
    /* The level rises if larger gains would have helped, and the loads' share if the innovations lean. */
    if (settled) {
        OWN.lean += (within(innovation / sqrt(variance * OWN.scale), -1, 1) - OWN.lean) / LEAN_MEMORY;
        const double help[] = {trust * innovation * effect / (variance * OWN.scale),
                               LEAN_PACE * (OWN.lean * OWN.lean - CHANCE)};
        for (int k = 0; k < 2; k++) {
            self->level[k] = within(self->level[k] * exp(LEVEL_STEP * within(help[k], -1, 1)), least_level[k], 1);
        }
    }
    OWN.count += OWN.count < MEMORY;
    if (OWN.count > 0) {
        const double exact = OWN.least / OWN.scale / 100;
        double step = log(surprise > exact ? surprise : exact) + LOG_BIAS;
        if (OWN.count > SETTLED && step > MOST_SURPRISE) step = MOST_SURPRISE;
        OWN.scale = within(OWN.scale * exp(step / (double)OWN.count), OWN.least, HUGE_MISS * HUGE_MISS);
    }
#undef OWN
}

void model_observer_start(model_observer *self)
{
    model_start(&self->run, 0, 0);
    EACH_ENTRY self->U[i][j] = i == j;
    for (int i = 0; i < N; i++) self->D[i] = doubt[i], self->response[i] = 0;
    for (int j = 0; j < ROOM; j++) self->disturbance[j] = 0;
    for (int s = 0; s < SIGNALS; s++) {
        self->signal[s].scale = 1, self->signal[s].least = least_scale[s], self->signal[s].reach = plausible[s];
        self->signal[s].believed = self->signal[s].last = usual[s];
        self->signal[s].has_believed = has_usual[s], self->signal[s].has_last = 0;
        /* The first readings only show how wrong the first guess was. */
        self->signal[s].count = -N, self->signal[s].misses = 0, self->signal[s].lean = 0;
    }
    self->level[0] = least_level[0], self->level[1] = 1, self->started = 0;
}

void model_send(model_observer *self, const double *u)
{
    for (int j = 0; u && j < M; j++) {
        if (is_finite(u[j])) self->run.sent[self->run.now][j][0] = u[j];
    }
}

/* Return where the reading of the signal s is, or NULL if there is none. */
static const double *reading(int s, const double *x, const double *y, const double *z)
{
    const double *group = s < MODEL_N_MEASURED ? x : s < MODEL_N_MEASURED + M ? y : z;
    const int index = s < MODEL_N_MEASURED ? s : s - MODEL_N_MEASURED - (s < MODEL_N_MEASURED + M ? 0 : M);
    return group && is_finite(group[index]) ? group + index : 0;
}

int model_observe(model_observer *self, const double *x, const double *u, const double *y, const double *z)
{
    model_run *run = &self->run;
    double last[ROOM] = {0.0}, next[ROOM] = {0.0}, command[ROOM] = {0.0}, rate[ROOM];
    double predicted[SIGNALS], C[SIGNALS * N], shift[N] = {0.0};
    const double *value;
    for (int j = 0; j < M; j++) {
        last[j] = run->sent[run->now][j][0];
        next[j] = u && is_finite(u[j]) ? u[j] : last[j];
    }
    if (self->started) {
        double middle[N], A[N * N], B[N * ROOM], rise[N][N];
        for (int i = 0; i < N; i++) middle[i] = run->x[i];
        arriving(run, 0, 0, command, rate);
        if (model_advance(run, last, RAMPS ? next : 0)) return 1;
        for (int i = 0; i < N; i++) middle[i] = (middle[i] + run->x[i]) / 2;
        SLOPES(middle, command, A, B);
        EACH_ENTRY rise[i][j] = A[i * N + j] * unit[j] * (MODEL_DT / unit[i]);
        exponentiate(rise);
        carry_over(self, rise);
        send(run, run->now, next, 0);
    } else {
        for (int slot = 0; slot < KEPT; slot++) send(run, slot, next, 0);
        /* The first readings of states are a better point to linearise at than the middle of the data. */
        for (int s = 0; s < MODEL_N_MEASURED; s++) {
            if (!(value = reading(s, x, y, z)) || *value == -999 || *value == -9999) continue;
            if (!has_usual[s] || fabs(*value - usual[s]) * per_size[s] <= plausible[s]) run->x[s] = *value;
        }
        self->started = 1;
    }
    arriving(run, 0, 0, command, rate);
    sense(run->x, command, predicted, C);
    for (int s = 0; s < SIGNALS; s++) {
        if ((value = reading(s, x, y, z))) correct(self, s, *value, predicted[s], C + s * N, shift);
    }
    for (int i = 0; i < N; i++) shift[i] *= unit[i];
    add(run->x, run->rounded_off, shift);
    for (int j = 0; j < M; j++) {
        self->disturbance[j] = 0;
        for (int i = MODEL_N_STATES; i < N; i++) self->disturbance[j] += port[j][i] * run->x[i];
    }
    return !all_finite(run->x, N) || !all_finite(self->D, N);
}
