/* Set a step's slot in the ring of commands: its first value, and what it rises by. */
static void send(model_run *run, int slot, const double *u, const double *u_end)
{
    for (int j = 0; j < M; j++) {
        run->sent[slot][j][0] = u ? u[j] : 0;
        run->sent[slot][j][1] = u && u_end ? u_end[j] - u[j] : 0;
    }
}

/* The command that arrives at the start of a stretch, and its rate. `fresh` may stand in for the newest. */
static void arriving(const model_run *run, int stretch, const double *fresh, double *u, double *rate)
{
    for (int j = 0; j < M; j++) {
        const int slot = run->now - age[stretch][j];
        const double *sent = run->sent[slot < 0 ? slot + KEPT : slot][j];
        u[j] = fresh && !age[stretch][j] ? fresh[j] : sent[0] + phase[stretch][j] * sent[1];
        rate[j] = sent[1] * (1 / MODEL_DT);
    }
}

/* Kahan's summation, without which a state far from zero would lose its small changes. */
static void add(double *x, double *rounded_off, const double *change)
{
    for (int i = 0; i < N; i++) {
        const volatile double whole = change[i] + rounded_off[i], sum = x[i] + whole, added = sum - x[i];
        rounded_off[i] = whole - added;
        x[i] = sum;
    }
}

void model_start(model_run *run, const double *x, const double *u)
{
    for (int i = 0; i < N; i++) {
        run->x[i] = x && i < MODEL_N_STATES ? x[i] : centre[i];
        run->rounded_off[i] = 0;
    }
    for (int slot = 0; slot < KEPT; slot++) send(run, slot, u, 0);
    run->now = 0;
}

int model_advance(model_run *run, const double *u, const double *u_end)
{
    double x[N], rounded_off[N], change[N], k[STAGES][N], command[ROOM] = {0.0}, rate[ROOM] = {0.0};
    if (!all_finite(u, M) || !all_finite(u_end, M)) return 1;
    send(run, run->now, u, u_end);
    for (int i = 0; i < N; i++) x[i] = run->x[i], rounded_off[i] = run->rounded_off[i];
    for (int stretch = 0; stretch < STRETCHES; stretch++) {
        arriving(run, stretch, 0, command, rate);
        for (int part = 0; part < parts[stretch]; part++) {
            take(x, command, rate, length[stretch], k, change);
            add(x, rounded_off, change);
            for (int j = 0; j < M; j++) command[j] += length[stretch] * rate[j];
        }
    }
    if (!all_finite(x, N)) return 1;
    for (int i = 0; i < N; i++) run->x[i] = x[i], run->rounded_off[i] = rounded_off[i];
    run->now = run->now + 1 < KEPT ? run->now + 1 : 0;
    send(run, run->now, u_end ? u_end : u, 0);
    return 0;
}

void model_read(const model_run *run, const double *u, double *y, double *z)
{
    double command[ROOM] = {0.0}, rate[ROOM], signals[SIGNALS];
    arriving(run, 0, u, command, rate);
    measure(run->x, command, signals);
    for (int j = 0; y && j < M; j++) y[j] = signals[MODEL_N_STATES + j];
    for (int j = 0; z && j < MODEL_N_SENSORS; j++) z[j] = signals[MODEL_N_STATES + M + j];
}
