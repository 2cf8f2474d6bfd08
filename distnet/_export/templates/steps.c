/* part: Affine */
static void STEM_affine(double *v, double *d, int to, int from, double shift, double divisor) {
    v[to] = (v[from] - shift) / divisor;
    if (d) d[to] = d[from] / divisor;
}

/* part: Clip */
static void STEM_clip(double *v, double *d, int to, int from, double low, double high) {
    v[to] = v[from] < low ? low : v[from] > high ? high : v[from];
    if (d) d[to] = v[from] < low || v[from] > high ? 0 : d[from];
}

/* part: Logarithm */
static void STEM_logarithm(double *v, double *d, int to, int from) {
    v[to] = log(v[from]);
    if (d) d[to] = d[from] / v[from];
}

/* part: Fraction */
static void STEM_fraction(double *v, double *d, int to, int from) {
    v[to] = v[from] - round(v[from]);
    if (d) d[to] = 0;
}

/* part: Replace */
static void STEM_replace(double *v, double *d, int to, int from, int flag, double value) {
    v[to] = v[flag] > 0 ? value : v[from];
    if (d) d[to] = d[from];
}

/* part: Combination */
static void STEM_combination(double *v, double *d, int to, int from, const double *weights, int count) {
    v[to] = 0;
    for (int n = 0; n < count; n++) v[to] += weights[n] * v[from + n];
    if (d) d[to] = 0;
}

/* part: Bisection */
/* How many edges are at most the value. */
static void STEM_bisection(double *v, double *d, int to, int from, const double *edges, int count) {
    int low = 0;
    while (count > 0) {
        const int half = count / 2, is_past = edges[low + half] <= v[from];
        low += is_past ? half + 1 : 0;
        count = is_past ? count - half - 1 : half;
    }
    v[to] = low;
    if (d) d[to] = 0;
}

/* part: Spline */
/* A row has an origin, a scale and the coefficients of the powers. */
static void STEM_spline(double *v, double *d, int to, int from, int piece, const double *rows, int length) {
    const double *row = rows + (int)v[piece] * length;
    const double t = (v[from] - row[0]) * row[1];
    double value = row[length - 1], rise = 0;
    for (int n = length - 2; n > 1; n--) {
        rise = rise * t + value;
        value = value * t + row[n];
    }
    v[to] = value;
    if (d) d[to] = d[from] * rise * row[1];
}

/* part: Polynomials */
/* Orthonormal ones, from degree 1 on, by their three-term recurrence. */
static inline void STEM_polynomials(double *v, double *d, int to, int from, const double *rows, int count) {
    const double t = v[from];
    double before = 0, now = 1;
    for (int n = 0; n < count; n++) {
        const double next = (t - rows[3 * n]) * rows[3 * n + 2] * now - rows[3 * n + 1] * rows[3 * n + 2] * before;
        before = now;
        v[to + n] = now = next;
    }
    before = now = 0;
    for (int n = 0; d && n < count; n++) {
        const double next = d[from] * (n ? v[to + n - 1] : 1) + (t - rows[3 * n]) * now - rows[3 * n + 1] * before;
        before = now;
        d[to + n] = now = next * rows[3 * n + 2];
    }
}

/* part: Piecewise */
/* Learned functions. A piece has an end and a side, a recurrence, and each function's coefficients.
   With a side, its polynomials are in the fourth root of the distance to that end. */
static void STEM_piecewise(double *v, double *d, int to, int from, int piece, const double *all, int count, int length) {
    const double *own = all + (int)v[piece] * (3 * length - 1 + count * length);
    const double end = own[0], side = own[1], distance = side * (v[from] - end);
    double p[32], t = fabs(side) > 0 ? sqrt(sqrt(distance > 0 ? distance : 0)) : v[from], slope = 1;
    for (int turn = 0; turn < (d ? 2 : 1); turn++) {
        double before = 0, now = 1, before_slope = 0, now_slope = 0;
        if (turn && fabs(side) > 0) { /* at the end itself, the slope is infinite */
            const double apart = fmax(distance, 1e-12 * fmax(1, fabs(end)));
            t = sqrt(sqrt(side * (end + side * apart - end)));
            slope = side * pow(apart, -0.75) / 4;
        }
        p[0] = !turn;
        for (int n = 1; n < length; n++) {
            const double shifted = t - own[3 * n - 1], b = own[3 * n], c = own[3 * n + 1];
            const double next = shifted * c * now - b * c * before;
            if (turn) {
                const double next_slope = (now + shifted * now_slope - b * before_slope) * c;
                before_slope = now_slope;
                now_slope = next_slope;
            }
            before = now;
            now = next;
            p[n] = turn ? now_slope * slope * d[from] : now;
        }
        for (int k = 0; k < count; k++) {
            const double *coefficients = own + 3 * length - 1 + k * length;
            double even = 0, odd = length % 2 ? coefficients[length - 1] * p[length - 1] : 0;
            for (int n = 1; n < length; n += 2) {
                even += coefficients[n - 1] * p[n - 1];
                odd += coefficients[n] * p[n];
            }
            (turn ? d : v)[to + k] = even + odd;
        }
    }
}

/* part: Signs */
/* 1 for each binary digit that is 0, and -1 for each that is 1. */
static void STEM_signs(double *v, double *d, int to, int from, int count) {
    const unsigned long long digits = (unsigned long long)(v[from] * 9223372036854775808.0);
    for (int n = 0; n < count; n++) v[to + n] = 1 - 2 * (int)(digits >> (62 - n) & 1);
    (void)d;
}

/* part: product */
/* Past the factors, a number stands for a factor times another such number. */
static double STEM_product(const double *v, long slot) {
    double product = 1;
    for (; slot >= STEM_FACTORS; slot = STEM_products[2 * (slot - STEM_FACTORS) + 1])
        product *= v[STEM_products[2 * (slot - STEM_FACTORS)]];
    return product * v[slot];
}

/* part: sums */
static void STEM_sums(const double *v, double *sums) {
    for (int k = 0; k < STEM_SUMS; k++) {
        sums[k] = 0;
        for (long n = STEM_starts[k]; n < STEM_starts[k + 1];) {
            const long shared = STEM_terms[2 * n + 1];
            double part = 0;
            for (; n < STEM_starts[k + 1] && STEM_terms[2 * n + 1] == shared; n++)
                part += STEM_coefficients[n] * v[STEM_terms[2 * n]];
            sums[k] += part * STEM_product(v, shared);
        }
    }
}

/* part: logistic_link */
/* The probability of a yes, from its log-odds. Any slopes of those become the slopes of the probability. */
static double STEM_logistic_link(double log_odds, double *slopes) {
    const double odds = exp(-fabs(log_odds)); /* of the rarer answer, so that they cannot overflow */
    for (int j = 0; slopes && j < STEM_INPUTS; j++) slopes[j] *= odds / ((1 + odds) * (1 + odds));
    return (log_odds < 0 ? odds : 1) / (1 + odds);
}

/* part: clip_link */
/* The probability of a yes, from a sum that may overshoot 0 and 1. Any slopes of that sum become 0 where it does. */
static double STEM_clip_link(double sum, double *slopes) {
    for (int j = 0; slopes && j < STEM_INPUTS; j++) slopes[j] *= sum >= 0 && sum <= 1;
    return sum < 0 ? 0 : sum > 1 ? 1 : sum;
}

/* part: directions */
/* The chain rule: from the weights of the directions' functions to those of the slots that the directions combine.
   A row of STEM_directions has a direction's slot, the first slot that it combines, and the number of those. */
static void STEM_through_directions(const double *d, double *weights) {
    for (int n = STEM_directions[0]; n < STEM_FACTORS; n++)
        if (STEM_owners[n] > STEM_INPUTS && STEM_owners[n] < n && !(fabs(weights[n]) <= 0)) {
            weights[STEM_owners[n]] += weights[n] * d[n];
            weights[n] = 0;
        }
    for (int k = 0; k < STEM_DIRECTIONS; k++) {
        const long slot = STEM_directions[3 * k], from = STEM_directions[3 * k + 1], count = STEM_directions[3 * k + 2];
        const double weight = weights[slot];
        weights[slot] = 0;
        if (fabs(weight) <= 0) continue;
        for (long n = 0; n < count; n++) weights[from + n] += weight * STEM_direction_weights[k][n];
    }
}

/* part: slopes */
/* Of one sum, by each input. */
static void STEM_slopes(const double *v, const double *d, int k, double *slopes) {
    double weights[STEM_FACTORS] = {0};
    for (long n = STEM_starts[k]; n < STEM_starts[k + 1];) {
        long shared = STEM_terms[2 * n + 1];
        const double product = STEM_product(v, shared);
        double part = 0;
        for (; n < STEM_starts[k + 1] && STEM_terms[2 * n + 1] == shared; n++) {
            part += STEM_coefficients[n] * v[STEM_terms[2 * n]];
            weights[STEM_terms[2 * n]] += STEM_coefficients[n] * product;
        }
        while (shared >= STEM_FACTORS) {
            const long factor = STEM_products[2 * (shared - STEM_FACTORS)];
            shared = STEM_products[2 * (shared - STEM_FACTORS) + 1];
            weights[factor] += part * STEM_product(v, shared);
            part *= v[factor];
        }
        weights[shared] += part;
    }
    STEM_through_directions(d, weights);
    for (int j = 0; j < STEM_INPUTS; j++) slopes[j] = 0;
    for (int n = 0; n < STEM_FACTORS; n++)
        if (!(fabs(weights[n]) <= 0)) slopes[STEM_owners[n]] += weights[n] * d[n]; /* also for NaN */
}

/* part: cells */
/* Of a curve or field, from the sums of its components. */
static void STEM_cells(double *y, const double *offsets, const double *loadings, long cells,
                       const double *sums, int count) {
    for (long c = 0; c < cells - cells % 8; c += 8) {
        double a = 0, b = 0, e = 0, f = 0, g = 0, h = 0, i = 0, j = 0;
        for (int k = 0; k < count; k++) {
            const double *own = loadings + k * cells + c, sum = sums[k];
            a += sum * own[0], b += sum * own[1], e += sum * own[2], f += sum * own[3];
            g += sum * own[4], h += sum * own[5], i += sum * own[6], j += sum * own[7];
        }
        y[c] = a, y[c + 1] = b, y[c + 2] = e, y[c + 3] = f, y[c + 4] = g, y[c + 5] = h, y[c + 6] = i, y[c + 7] = j;
        for (int n = 0; n < 8; n++) y[c + n] += offsets[c + n];
    }
    for (long c = cells - cells % 8; c < cells; c++) {
        y[c] = 0;
        for (int k = 0; k < count; k++) y[c] += sums[k] * loadings[k * cells + c];
        y[c] += offsets[c];
    }
}

/* part: cell_slopes */
static void STEM_cell_slopes(double *gradient, const double *offsets, const double *loadings, long cells,
                             const double *v, const double *d, int first, int count) {
    double slopes[STEM_INPUTS];
    for (long n = 0; n < cells * STEM_INPUTS; n++) gradient[n] = 0 * offsets[n / STEM_INPUTS];
    for (int k = 0; k < count; k++) {
        STEM_slopes(v, d, first + k, slopes);
        for (long c = 0; c < cells; c++)
            for (int j = 0; j < STEM_INPUTS; j++) gradient[c * STEM_INPUTS + j] += loadings[k * cells + c] * slopes[j];
    }
}
