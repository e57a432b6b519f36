/* The wavelet marginals' inverse CDF on the normal base, and its backward pass.
 *
 * This is Shapes.from_normal of family/shapes.py, which explains the formulas.
 */

INLINE Vector normal_tail(Vector distance) { return 0.5 * vector_erfc(distance * M_SQRT1_2); }
INLINE Vector normal_density(Vector x) { return vector_exp(-0.5 * x * x) * (0.5 * M_2_SQRTPI * M_SQRT1_2); }

/* The inverse of normal_tail: Abramowitz and Stegun's 26.2.23, which is good to 5e-4, and a Taylor series from there. */
INLINE Vector normal_distance(Vector tail) {
    Mask is_near = tail <= 0.5;
    Vector p = CHOOSE(is_near, tail, 1 - tail), t = vector_sqrt(-2 * vector_log(p));
    Vector d = t - (2.515517 + t * (0.802853 + t * 0.010328)) / (1 + t * (1.432788 + t * (0.189269 + t * 0.001308)));
    Vector u = (normal_tail(d) - p) / normal_density(d), s = d * d;
    Vector high = (7 + 6 * s) * d * (1. / 24) + u * (7 + s * (46 + 24 * s)) * (1. / 120);
    d += u * (1 + u * (0.5 * d + u * ((1 + 2 * s) * (1. / 6) + u * high)));
    return CHOOSE(is_near, d, -d);
}

/* The first of `count` rising masses that is not below `value`, or else the last. */
INLINE int64_t search(const double *masses, int64_t count, double value) {
    const double *low = masses;
    for (; count > 1; count -= count / 2) low += (low[count / 2 - 1] < value) * (count / 2);
    return low - masses;
}

/* One density as seen from one tail: at each knot, the height r and the mass beyond; and the gradient in each. */
typedef struct {
    double *height, *mass, *by_height, *by_mass;
} Tail;

#define EDGE(cell) job->geometry[2 * (cell)]
#define SPAN(cell) job->geometry[2 * (cell) + 1]

/* The base has one more knot than the signal at each end, where r stays level. */
INLINE int64_t source(const Marginals *job, int is_right, int64_t knot) {
    int64_t place = knot < 1 ? 0 : knot > job->knots ? job->knots - 1 : knot - 1;
    return is_right ? job->knots - 1 - place : place;
}

static void tabulate(const Marginals *job, const double *signal, const Tail *tails) {
    double least = 0;
    for (int64_t j = 0; j < job->knots; j++) least += signal[j] * signal[j];
    least *= job->floor / job->knots;
    for (int64_t j = 0; j < job->knots + 2; j++)
        EACH(s, 2) {
            double *height = tails[s].height, *mass = tails[s].mass, value = signal[source(job, s, j)];
            height[j] = value * value + least;
            mass[j] = j ? mass[j - 1] + 0.5 * (height[j - 1] + height[j]) * SPAN(j - 1) : 0;
            tails[s].by_height[j] = tails[s].by_mass[j] = 0;
        }
}

static void tabulate_backward(const Marginals *job, const double *signal, const Tail *tails, double *by_signal) {
    double by_least = 0, by_cell[2] = {0, 0};
    for (int64_t j = 0; j < job->knots; j++) by_signal[j] = 0;
    for (int64_t j = job->knots + 1; j >= 0; j--)
        EACH(s, 2) {
            double by_height = tails[s].by_height[j] + (j <= job->knots ? 0.5 * by_cell[s] * SPAN(j) : 0);
            by_cell[s] += tails[s].by_mass[j];
            by_height += j ? 0.5 * by_cell[s] * SPAN(j - 1) : 0;
            by_signal[source(job, s, j)] += by_height, by_least += by_height;
        }
    for (int64_t j = 0; j < job->knots; j++)
        by_signal[j] = 2 * signal[j] * (by_signal[j] + by_least * job->floor / job->knots);
}

/* The `count` points from `first` on, which are of one density. Spare lanes repeat the last. */
INLINE void invert(const Marginals *job, const Tail *tails, int64_t first, int count) {
    int64_t cells = job->knots + 1, cell[WIDTH], size = job->densities * job->points;
    double total = tails[1].mass[cells];
    Vector x = {0}, outer = {0}, inner = {0}, beyond = {0}, edge = {0}, width = {0};
    EACH(k, WIDTH) x[k] = job->x[first + (k < count ? k : count - 1)];
    Vector side = CHOOSE(x > 0, ALL(1.0), ALL(-1.0));
    Mask is_far = side * x > job->far;
    Vector near = CHOOSE(is_far, ALL(job->far), side * x), share = normal_tail(near), mass = share * total;
    EACH(k, WIDTH) {
        const Tail *tail = tails + (x[k] > 0);
        int64_t j = cell[k] = search(tail->mass + 1, cells, mass[k]);
        outer[k] = tail->height[j], inner[k] = tail->height[j + 1], beyond[k] = tail->mass[j];
        edge[k] = EDGE(j), width[k] = SPAN(j);
    }
    Vector slope = (inner - outer) / width, rest = mass - beyond;
    Vector square = outer * outer + 2 * slope * rest, least = (outer * job->floor) * (outer * job->floor);
    Vector r = vector_sqrt(CHOOSE(square < least, least, square)), step = 2 * rest / (outer + r);
    Vector distance = normal_distance(edge + step), w = side * (distance + (side * x - near));

    if (job->by_w) {
        /* The mass beyond w is linear in the tail's entries, and must stay equal to share * total. */
        Vector rate = 1 / (r * normal_density(distance)), of_inner = 0.5 * step * step / width;
        Vector by_x = CHOOSE(is_far, ALL(1.0), rate * total * normal_density(near));
        for (int k = 0; k < count; k++) {
            const Tail *tail = tails + (x[k] > 0);
            double by_mass = job->by_w[first + k] * side[k] * rate[k];
            tail->by_mass[cell[k]] += by_mass, tails[1].by_mass[cells] -= by_mass * share[k];
            tail->by_height[cell[k]] += by_mass * (step[k] - of_inner[k]);
            tail->by_height[cell[k] + 1] += by_mass * of_inner[k];
            job->out[first + k] = job->by_w[first + k] * by_x[k];
        }
        return;
    }
    Vector log_ratio = vector_log(r / total) - 0.5 * w * w, results[4] = {w, log_ratio - 0.5 * log(2 * M_PI)};
    if (job->results > 2) {
        results[2] = -side * slope / r * normal_density(w) - w;
        results[3] = vector_exp(log_ratio + 0.5 * x * x);
    }
    for (int result = 0; result < job->results; result++)
        for (int k = 0; k < count; k++) job->out[result * size + first + k] = results[result][k];
}

void QUANTILES(const Marginals *job) {
    Tail tails[2];
    EACH(s, 2) {
        int64_t size = job->knots + 2;
        double *start = job->scratch + 4 * s * size;
        tails[s] = (Tail){start, start + size, start + 2 * size, start + 3 * size};
    }
    for (int64_t row = 0; row < job->densities; row++) {
        const double *signal = job->signal + row * job->knots;
        tabulate(job, signal, tails);
        for (int64_t point = 0; point < job->points; point += WIDTH)
            invert(job, tails, row * job->points + point, job->points - point < WIDTH ? job->points - point : WIDTH);
        if (job->by_w) tabulate_backward(job, signal, tails, job->by_signal + row * job->knots);
    }
}
