/* This reads the exponent's bits, because under -ffast-math a compiler takes isfinite to be always true. */
static int is_finite(double value)
{
    const volatile union { double value; word bits; } number = {value};
    return (number.bits & EXPONENT) != EXPONENT;
}

/* Whether the values are all finite, or there are none. */
static int all_finite(const double *values, int count)
{
    for (int i = 0; values && i < count; i++) {
        if (!is_finite(values[i])) return 0;
    }
    return 1;
}

#if IMPLICIT
/* Replace a matrix by its LU factors, with partial pivoting. The diagonal holds reciprocals. */
static void factorise(double matrix[N][N], int *pivots)
{
    for (int k = 0; k < N; k++) {
        int best = k;
        for (int i = k + 1; i < N; i++) {
            if (fabs(matrix[i][k]) > fabs(matrix[best][k])) best = i;
        }
        pivots[k] = best;
        for (int j = 0; j < N; j++) {
            const double kept = matrix[k][j];
            matrix[k][j] = matrix[best][j];
            matrix[best][j] = kept;
        }
        matrix[k][k] = 1 / matrix[k][k];
        for (int i = k + 1; i < N; i++) {
            const double factor = matrix[i][k] *= matrix[k][k];
            for (int j = k + 1; j < N; j++) matrix[i][j] -= factor * matrix[k][j];
        }
    }
}

/* Replace a right side by the solution. */
static void solve(double factors[N][N], const int *pivots, double *side)
{
    for (int k = 0; k < N; k++) {
        double value = side[pivots[k]];
        side[pivots[k]] = side[k];
        for (int j = 0; j < k; j++) value -= factors[k][j] * side[j];
        side[k] = value;
    }
    for (int k = N - 1; k >= 0; k--) {
        for (int j = k + 1; j < N; j++) side[k] -= factors[k][j] * side[j];
        side[k] *= factors[k][k];
    }
}

/* Factorise shift I - A, where A and B are the slopes at x. */
static void linearise(const double *x, const double *u, double shift, double factors[N][N], int *pivots, double *B)
{
    double A[N * N];
    SLOPES(x, u, A, B);
    for (int i = 0; i < N; i++) {
        for (int j = 0; j < N; j++) factors[i][j] = (i == j ? shift : 0) - A[i * N + j];
    }
    factorise(factors, pivots);
}
#endif

/* Find the change in x over a time h, under the command u + t rate. k gets the method's stages. */
static void take(const double *x, const double *u, const double *rate, double h, double k[STAGES][N], double *change)
{
    double point[N], command[ROOM] = {0.0};
#if IMPLICIT
    double factors[N][N], B[N * ROOM];
    int pivots[N];
    linearise(x, u, 1 / (diagonal * h), factors, pivots, B);
#endif
    for (int i = 0; i < N; i++) change[i] = 0;
    for (int s = 0; s < STAGES; s++) {
        for (int j = 0; j < M; j++) command[j] = u[j] + node[s] * h * rate[j];
        for (int i = 0; i < N; i++) {
            double move = 0;
            for (int r = 0; r < s; r++) move += reach[s][r] * k[r][i];
            point[i] = x[i] + move;
        }
        FIELD(point, command, k[s]);
#if IMPLICIT
        for (int i = 0; i < N; i++) {
            double carried = 0;
            for (int r = 0; r < s; r++) carried += carry[s][r] * k[r][i];
            k[s][i] += carried * (1 / h);
            for (int j = 0; j < M; j++) k[s][i] += lead[s] * h * B[i * M + j] * rate[j];
        }
        solve(factors, pivots, k[s]);
#else
        for (int i = 0; i < N; i++) k[s][i] *= h;
#endif
        for (int i = 0; i < N; i++) change[i] += weight[s] * k[s][i];
    }
}
