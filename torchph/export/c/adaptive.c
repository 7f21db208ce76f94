#ifndef MODEL_MOST_TRIES
#define MODEL_MOST_TRIES 100000
#endif

/* Try a step of length h, and return its error over what is allowed. The last stage of RODAS is its error. */
static double attempt(const double *x, const double *u, const double *rate, double h, double *end)
{
    double k[STAGES][N], largest = 0, worst = 0;
    take(x, u, rate, h, k, end);
    for (int i = 0; i < N; i++) {
        end[i] += x[i];
        if (!is_finite(end[i])) return 1e30;
        largest = fmax(largest, fabs(end[i]));
    }
    for (int i = 0; i < N; i++) {
        /* A state of unknown spread that starts from rest has no size of its own yet. */
        const double least = spread[i] > 0 ? spread[i] : 1e-6 * largest;
        const double size = fmax(least, fmax(fabs(x[i] - centre[i]), fabs(end[i] - centre[i])));
        const double allowed = (double)MODEL_TOLERANCE * size + ROUNDING * fabs(x[i]) + TINY;
        const double error = fabs(k[STAGES - 1][i]) / allowed;
        worst = is_finite(error) ? fmax(worst, error) : 1e30;
    }
    return worst;
}

int model_ramp(const double *x, const double *u, const double *u_end, double dt, double *next)
{
    double now[N], end[N], command[ROOM] = {0.0}, rate[ROOM] = {0.0}, t = 0, h = dt;
    if (!is_finite(dt) || dt < 0 || !all_finite(x, N) || !all_finite(u, M) || !all_finite(u_end, M)) return 1;
    for (int i = 0; i < N; i++) now[i] = x[i];
    for (int j = 0; j < M && dt > 0; j++) rate[j] = (u_end[j] - u[j]) / dt;
    for (long tries = 0; t < dt; tries++) {
        const int last = 1.05 * h >= dt - t;
        if (last) h = dt - t;
        if (tries >= MODEL_MOST_TRIES || !(h > 0)) return 1;
        for (int j = 0; j < M; j++) command[j] = u[j] + t * rate[j];
        const double error = attempt(now, command, rate, h, end);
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
