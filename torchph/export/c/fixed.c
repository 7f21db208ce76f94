/* The model alone is the one whose disturbances are zero. */
static const double *undisturbed(const double *x, double *whole)
{
    for (int i = 0; i < N; i++) whole[i] = i < MODEL_N_STATES ? x[i] : 0;
    return whole;
}

void model_dx(const double *x, const double *u, double *dx)
{
    double whole[N];
    field(undisturbed(x, whole), u, whole);
    for (int i = 0; i < MODEL_N_STATES; i++) dx[i] = whole[i];
}

void model_reading(const double *x, const double *u, double *z)
{
    double whole[N], signals[SIGNALS], C[SIGNALS * N];
    sense(undisturbed(x, whole), u, signals, C);
    for (int j = 0; j < MODEL_N_SENSORS; j++) z[j] = signals[MODEL_N_MEASURED + M + j];
}

void model_jacobian(const double *x, const double *u, double *A, double *B)
{
    double whole[N], by_state[N * N], by_input[N * ROOM];
    slopes(undisturbed(x, whole), u, by_state, by_input);
    for (int i = 0; i < MODEL_N_STATES; i++) {
        for (int j = 0; j < MODEL_N_STATES; j++) A[i * MODEL_N_STATES + j] = by_state[i * N + j];
        for (int j = 0; j < M; j++) B[i * M + j] = by_input[i * M + j];
    }
}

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
        run->x[i] = i >= MODEL_N_STATES ? 0 : x ? x[i] : centre[i];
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
    double command[ROOM] = {0.0}, rate[ROOM], signals[SIGNALS], C[SIGNALS * N];
    arriving(run, 0, u, command, rate);
    sense(run->x, command, signals, C);
    for (int j = 0; y && j < M; j++) y[j] = signals[MODEL_N_MEASURED + j];
    for (int j = 0; z && j < MODEL_N_SENSORS; j++) z[j] = signals[MODEL_N_MEASURED + M + j];
}
