#ifndef MODEL_TOLERANCE
#define MODEL_TOLERANCE 1e-8
#endif
#ifndef MODEL_MOST_TRIES
#define MODEL_MOST_TRIES 100000
#endif

/* An array cannot be empty, so those for the inputs have ROOM entries. */
enum { N = MODEL_N_STATES, M = MODEL_N_INPUTS, ROOM = M + 1, STAGES = 6 };

/* This reads the exponent's bits, because under -ffast-math a compiler takes isfinite to be always true. */
static int is_finite(double value)
{
    const volatile union { double value; uint64_t bits; } number = {value};
    return (number.bits >> 52 & 0x7ff) != 0x7ff;
}

/* RODAS, the L-stable Rosenbrock method of order 4 by Hairer and Wanner. Its last stage is its error. */
static const double diagonal = 0.25;
static const double node[STAGES] = {0.0, 0.386, 0.21, 0.63, 1.0, 1.0};
static const double lead[STAGES] = {0.25, -0.1043, 0.1035, -0.0362, 0.0, 0.0};
static const double reach[STAGES][STAGES - 1] = {
    {0.0},
    {1.544},
    {0.9466785280815826, 0.2557011698983284},
    {3.314825187068521, 2.896124015972201, 0.9986419139977817},
    {1.221224509226641, 6.019134481288629, 12.53708332932087, -0.687886036105895},
    {1.221224509226641, 6.019134481288629, 12.53708332932087, -0.687886036105895, 1.0},
};
static const double carry[STAGES][STAGES - 1] = {
    {0.0},
    {-5.6688},
    {-2.430093356833875, -0.2063599157091915},
    {-0.1073529058151375, -9.594562251023355, -20.47028614809616},
    {7.496443313967647, -10.24680431464352, -33.99990352819905, 11.7089089320616},
    {8.083246795921522, -7.981132988064893, -31.52159432874371, 16.31930543123136, -6.058818238834054},
};

/* Replace a matrix by its LU factors, with partial pivoting. */
static void factorise(double *matrix, int *pivots)
{
    for (int k = 0; k < N; k++) {
        int best = k;
        for (int i = k + 1; i < N; i++) {
            if (fabs(matrix[i * N + k]) > fabs(matrix[best * N + k])) best = i;
        }
        pivots[k] = best;
        for (int j = 0; j < N; j++) {
            const double kept = matrix[k * N + j];
            matrix[k * N + j] = matrix[best * N + j];
            matrix[best * N + j] = kept;
        }
        for (int i = k + 1; i < N; i++) {
            const double factor = matrix[i * N + k] /= matrix[k * N + k];
            for (int j = k + 1; j < N; j++) matrix[i * N + j] -= factor * matrix[k * N + j];
        }
    }
}

/* Replace a right side by the solution. */
static void solve(const double *factors, const int *pivots, double *side)
{
    for (int k = 0; k < N; k++) {
        double value = side[pivots[k]];
        side[pivots[k]] = side[k];
        for (int j = 0; j < k; j++) value -= factors[k * N + j] * side[j];
        side[k] = value;
    }
    for (int k = N - 1; k >= 0; k--) {
        for (int j = k + 1; j < N; j++) side[k] -= factors[k * N + j] * side[j];
        side[k] /= factors[k * N + k];
    }
}

/* Try a step of length h from x at the time t, under the command u + t rate. Return its error over what is
 * allowed. */
static double attempt(const double *x, const double *u, const double *rate, double t, double h, double *end)
{
    double matrix[N * N], B[N * ROOM], k[STAGES][N], command[ROOM] = {0.0}, largest = 0.0, worst = 0.0;
    int pivots[N];
    for (int j = 0; j < M; j++) command[j] = u[j] + t * rate[j];
    model_jacobian(x, command, matrix, B);
    for (int i = 0; i < N; i++) {
        for (int j = 0; j < N; j++) matrix[i * N + j] = (i == j ? 1 / (diagonal * h) : 0) - matrix[i * N + j];
    }
    factorise(matrix, pivots);
    for (int s = 0; s < STAGES; s++) {
        for (int j = 0; j < M; j++) command[j] = u[j] + (t + node[s] * h) * rate[j];
        for (int i = 0; i < N; i++) {
            end[i] = x[i];
            for (int r = 0; r < s; r++) end[i] += reach[s][r] * k[r][i];
        }
        model_dx(end, command, k[s]);
        for (int i = 0; i < N; i++) {
            for (int r = 0; r < s; r++) k[s][i] += carry[s][r] * k[r][i] / h;
            for (int j = 0; j < M; j++) k[s][i] += lead[s] * h * B[i * M + j] * rate[j];
        }
        solve(matrix, pivots, k[s]);
    }
    for (int i = 0; i < N; i++) {
        end[i] += k[STAGES - 1][i];
        if (!is_finite(end[i])) return 1e30;
        largest = fmax(largest, fabs(end[i]));
    }
    for (int i = 0; i < N; i++) {
        /* A state of unknown spread that starts from rest has no size of its own yet. */
        const double least = spread[i] > 0 ? spread[i] : 1e-6 * largest;
        const double size = fmax(least, fmax(fabs(x[i] - centre[i]), fabs(end[i] - centre[i])));
        const double error = fabs(k[STAGES - 1][i]) / (MODEL_TOLERANCE * size + 1e-14 * fabs(x[i]) + 1e-300);
        worst = is_finite(error) ? fmax(worst, error) : 1e30;
    }
    return worst;
}

int model_ramp(const double *x, const double *u, const double *u_end, double dt, double *next)
{
    double now[N], end[N], rate[ROOM] = {0.0}, t = 0.0, h = dt;
    if (!is_finite(dt) || dt < 0) return 1;
    for (int i = 0; i < N; i++) {
        if (!is_finite(x[i])) return 1;
        now[i] = x[i];
    }
    for (int j = 0; j < M; j++) {
        if (!is_finite(u[j]) || !is_finite(u_end[j])) return 1;
        if (dt > 0) rate[j] = (u_end[j] - u[j]) / dt;
    }
    for (long tries = 0; t < dt; tries++) {
        const int last = 1.05 * h >= dt - t;
        if (last) h = dt - t;
        if (tries >= MODEL_MOST_TRIES || !(h > 0)) return 1;
        const double error = attempt(now, u, rate, t, h, end);
        if (error <= 1) {
            t = last ? dt : t + h;
            for (int i = 0; i < N; i++) now[i] = end[i];
        }
        h *= fmin(6.0, fmax(0.1, 0.85 / sqrt(sqrt(error + 1e-16))));
    }
    for (int i = 0; i < N; i++) next[i] = now[i];
    return 0;
}

int model_step(const double *x, const double *u, double dt, double *next)
{
    return model_ramp(x, u, u, dt, next);
}
