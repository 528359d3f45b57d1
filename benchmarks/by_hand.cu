// The rivals on a GPU: one kernel for each job, with a thread for each unit or path. The caller defines `real`.
// They take the `linear` kind, check nothing and know of no anomaly.

struct Model { real drift, drift_var, diffusion_var, noise_var; };
struct State { real time, level, drift, level_var, cross, drift_var; };
struct alignas(16) Pack { real item[4]; };  // Loads are 16 bytes wide, so rows have a multiple of four readings.

__device__ void absorb(State& s, const Model& model, real time, real value) {
    real step = time - s.time;
    s.time = time;
    s.level += s.drift * step;
    s.level_var += step * (model.diffusion_var + 2 * s.cross + s.drift_var * step);
    s.cross += s.drift_var * step;
    real precision = 1 / (s.level_var + model.noise_var);
    real pull = (value - s.level) * precision;
    s.level += s.level_var * pull;
    s.drift += s.cross * pull;
    s.drift_var -= s.cross * s.cross * precision;
    s.level_var *= model.noise_var * precision;
    s.cross *= model.noise_var * precision;
}

// Newton's method in log time, as in by_hand.py.
__device__ real quantile(const State& s, real diffusion_var, real distance, real probability, real deviate) {
    real linear = diffusion_var + 2 * s.cross;
    real inverse_root = rsqrt(linear * linear - 4 * s.level_var * s.drift_var);
    real intercept = (2 * s.drift * s.level_var + distance * linear) * inverse_root;
    real slope = (s.drift * linear + 2 * distance * s.drift_var) * inverse_root;
    real time = distance / s.drift;
    real width = fmin(sqrt(s.level_var + time * (linear + time * s.drift_var)) / distance, real(1));
    time *= exp(deviate * width);
    real step = 1;
    for (int turn = 0; turn < 30 && fabs(step) > real(1e-5); turn++) {
        real precision = rsqrt(s.level_var + time * (linear + time * s.drift_var));
        real score = (s.drift * time - distance) * precision;
        real peak = exp(-score * score / 2);
        real mirror = peak / 2 * erfcx((intercept + slope * time) * precision * real(0.70710678118654752));
        real cdf = normcdf(score) + diffusion_var * inverse_root * mirror;
        real pull = distance * (diffusion_var + s.cross + s.drift_var * time) + s.drift * (s.level_var + s.cross * time);
        real density = real(0.39894228040143268) * peak * pull * precision * precision * precision;
        step = fmax(-width, fmin((probability - cdf) / (time * density), width));
        time *= exp(step);
    }
    return time;
}

// `out` has rows of level, drift and their three covariances, and then of as many of three quantiles as are `asked`.
extern "C" __global__ void forecast(const Pack* times, const Pack* values, int units, int packs, int asked, real drift,
                                    real drift_var, real diffusion_var, real noise_var, real threshold, real* out) {
    long unit = long(blockIdx.x) * blockDim.x + threadIdx.x;
    if (unit >= units) return;
    Model model = {drift, drift_var, diffusion_var, noise_var};
    Pack t = times[unit * packs], y = values[unit * packs];
    State s = {t.item[0], y.item[0], drift, noise_var, 0, drift_var};
    for (int at = 1; at < 4; at++) absorb(s, model, t.item[at], y.item[at]);
#pragma unroll 4
    for (int pack = 1; pack < packs; pack++) {
        t = times[unit * packs + pack];
        y = values[unit * packs + pack];
        for (int at = 0; at < 4; at++) absorb(s, model, t.item[at], y.item[at]);
    }
    real moments[] = {s.level, s.drift, s.level_var, s.cross, s.drift_var};
    for (long row = 0; row < 5; row++) out[row * units + unit] = moments[row];
    bool running = s.level < threshold && s.drift > 0;
    for (int at = 0; at < asked; at++) {
        real probability = real(0.5) + real(0.45) * (at - 1), deviate = real(1.6448536) * (at - 1);
        out[(5L + at) * units + unit] = running ? quantile(s, diffusion_var, threshold - s.level, probability, deviate) : 0;
    }
}

struct Draws { float normal[2], uniform[2]; };

// Philox 4×32-10 on the path and the index, and Box and Muller's method on half of its words.
__device__ Draws draw(unsigned path, unsigned index) {
    unsigned a = path, b = index, c = 0, d = 0;
#pragma unroll
    for (unsigned round = 0; round < 10; round++) {
        unsigned long long left = 0xD2511F53ULL * a, right = 0xCD9E8D57ULL * c;
        a = unsigned(right >> 32) ^ b ^ (1 + round * 0x9E3779B9u);
        c = unsigned(left >> 32) ^ d ^ (2 + round * 0xBB67AE85u);
        b = unsigned(right);
        d = unsigned(left);
    }
    auto uniform = [](unsigned word) { return ((word >> 9) + 0.5f) / (1 << 23); };
    float radius = sqrtf(-2 * __logf(uniform(a))), angle = 6.2831853f * (uniform(b) - 0.5f);
    return {{radius * __cosf(angle), radius * __sinf(angle)}, {uniform(c), uniform(d)}};
}

// An inverse Gaussian time to cover a distance, by the method of Michael, Schucany and Haas.
__device__ real hitting_time(real distance, real speed, real spread, real normal, real uniform) {
    real mean = distance / speed;
    real half = spread * spread * normal * normal / (2 * distance * speed);
    real ratio = 1 + half + sqrt(half * (half + 2));
    return uniform * (1 + ratio) <= ratio ? mean / ratio : mean * ratio;
}

struct Crossing { int step; real before, after; };

// First passage and last exit by Brownian bridges, as in simulation.py. The number of steps is even.
extern "C" __global__ void lives(int paths, int steps, real span, real drift, real sigma, real threshold, real* out) {
    unsigned path = blockIdx.x * blockDim.x + threadIdx.x;
    if (path >= paths) return;
    real width = span / steps, spread = sigma * sqrt(width), level = -threshold;
    Crossing early = {-1, 0, 0}, late = early;
    for (int pair = 0; pair < steps / 2; pair++) {
        Draws d = draw(path, 3 + pair);
#pragma unroll
        for (int at = 0; at < 2; at++) {
            real next = level + drift * width + spread * d.normal[at];
            if (2 * level * next + spread * spread * __logf(d.uniform[at]) <= 0) {
                late = {2 * pair + at, fabs(level), fabs(next)};
                if (early.step < 0) early = late;
            }
            level = next;
        }
    }
    real first = 0, last = 0;
    Draws rest = draw(path, 0);
    if (early.step >= 0) {
        Draws d = draw(path, 1);
        real s = hitting_time(early.before, early.after, spread, d.normal[0], d.uniform[0]);
        first = (early.step + s / (1 + s)) * width;
        if (late.step != early.step) s = hitting_time(late.before, late.after, spread, d.normal[1], d.uniform[1]);
        real wander = spread * spread * rest.normal[0] * rest.normal[0] / (1 + s);
        last = (late.step + (s + wander / (wander + late.after * late.after)) / (1 + s)) * width;
    }
    if (2 * drift * level + sigma * sigma * __logf(rest.uniform[0]) <= 0) {
        Draws d = draw(path, 2);
        real back = span + hitting_time(fabs(level), drift, sigma, d.normal[0], d.uniform[0]);
        real delay = sigma * d.normal[1] / drift;
        last = back + delay * delay;
        if (early.step < 0) first = back;
    }
    out[path] = first;
    out[long(paths) + path] = last;
}
