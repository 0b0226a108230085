// The threshold that a formula makes of each window's mean and deviation, on planes, in one launch.
//
// A block takes a tile of RUN rows. Each thread sums the windows down one of the tile's columns, halo
// included, into shared memory. Then each takes a run of pixels in one row, and sums across.
#include "windows.cuh"

extern __shared__ double shared_memory[];

// One frame's row of the launcher's table. The threshold is mean + sign * rest, as `threshold` has it.
struct Rule { double constant, factor, deviation, product, root, decay, rate, flip, sign, shift, scale, noise; };

// Those of integers are exact, since the launcher keeps a window to 32,768 pixels.
template <typename T> struct Sums { unsigned long long squares; int total, count; };
template <> struct Sums<float> { double squares, total; int count; };
template <> struct Sums<double> { double squares, total; int count; };

template <typename T>
__device__ inline Sums<T> operator+(Sums<T> a, Sums<T> b) {
    return {a.squares + b.squares, a.total + b.total, a.count + b.count};
}

template <typename T>
__device__ inline Sums<T> operator-(Sums<T> a, Sums<T> b) {
    return {a.squares - b.squares, a.total - b.total, a.count - b.count};
}

template <typename T>
__device__ inline Sums<T> sums_of(T pixel, const Rule* rule) {
    if constexpr (IS_FLOAT<T>) {
        const double value = as_double(pixel) * rule->scale - rule->shift;
        return {value * value, value, 1};
    } else {
        return {unsigned(pixel) * unsigned(pixel), pixel, 1};
    }
}

template <typename T>
__device__ inline double threshold(Sums<T> sums, T pixel, const Rule* rule) {
    if (sums.count == 0) return -rule->sign * __uint_as_float(0x7F800000);
    const double count = sums.count, total = sums.total, own = as_double(pixel);
    const double energy = double(sums.squares) * count, spread = energy - total * total;
    const double s = (spread > 4 * rule->noise * energy ? sqrt(spread) : 0) / (count * rule->scale);
    double mean = total / count;
    // The mean of a flat window is its value, however the sums round.
    const bool is_flat = fabs(mean - (own * rule->scale - rule->shift)) <= rule->noise * fabs(mean);
    mean = is_flat ? own : (mean + rule->shift) / rule->scale;
    const double m = rule->flip + rule->sign * mean;
    double factor = rule->factor + rule->product * s;
    if (rule->decay != 0) factor += rule->decay * exp(rule->rate * m);
    double rest = rule->constant + m * factor + rule->deviation * s;
    if (rule->root != 0) rest += rule->root * hypot(m, s);
    return mean + rule->sign * rest;
}

// Most devices are far slower in doubles. So integers are decided in float32, unless they nearly tie.
//
// The pixel's distance from the mean and the spread are exact integers. All else is a sum of products
// of a few rounded numbers, which is within 16 roundings of the sum of their sizes. Near a tie the
// distance is no greater than that sum, so twice as many cover it too. The last term covers the doubles.
template <typename T>
__device__ inline bool is_above(Sums<T> sums, T pixel, const Rule* rule, const float* rough) {
    if constexpr (!IS_FLOAT<T>) {
        const float constant = rough[0], factor = rough[1], deviation = rough[2], product = rough[3];
        const float root = rough[4], decay = rough[5], flip = rough[7], sign = rough[8];
        const Index spread = Index(sums.squares) * sums.count - Index(sums.total) * sums.total;
        const float share = 1.f / sums.count, mean = sums.total * share, s = sqrtf(float(spread)) * share;
        const float m = flip + sign * mean, most = fabsf(flip) + fabsf(mean);
        const float rest = constant + m * (factor + product * s) + deviation * s + root * sqrtf(m * m + s * s);
        const float gap = float(Index(pixel) * sums.count - sums.total) * share - sign * rest;
        const float size = fabsf(constant) + most * (fabsf(factor) + fabsf(product) * s) + fabsf(deviation) * s +
                           fabsf(root) * (most + s);
        if (decay == 0 && fabsf(gap) > 0x1p-19f * size + 0x1p-30f) return gap > 0;
    }
    const double found = threshold(sums, pixel, rule);
    if constexpr (IS_FLOAT<T> && sizeof(T) == 4) return pixel > float(found);
    else return pixel > found;
}

// The core has `down` by `across` pixels, from the row `top` and the column `left`. It is cut into
// `bands` by `strips` tiles, of `useful` columns. `rough` is the table in float32.
// Out is Flag to compare, and else the type of a threshold.
template <typename T, typename Out>
__global__ void __launch_bounds__(256, 4)
window_formula(const T* image, const Flag* mask, Index frames, int rows, int columns, int top, int left,
               int down, int across, int height, int width, int border, int bands, int strips, int useful,
               const double* rules, const float* rough, Out* out) {
    constexpr int TERMS = sizeof(Rule) / sizeof(double);
    Sums<T>* tile = reinterpret_cast<Sums<T>*>(shared_memory);
    const int self = threadIdx.x;
    for (Index item = blockIdx.x; item < frames * bands * strips; item += gridDim.x) {
        const Index band = item / strips, frame = band / bands, plane = frame * rows * columns;
        const int x = int(item - band * strips) * useful, y = int(band - frame * bands) * RUN;
        const int breadth = clamp(across - x, 0, useful), depth = clamp(down - y, 0, RUN);
        const Rule* rule = reinterpret_cast<const Rule*>(rules) + frame;
        if (self < breadth + width - 1) {
            const Index column = plane + source(left + x - width / 2 + self, columns, border);
            auto pixel = [&](int j) {
                const Index at = column + Index(source(top + y - height / 2 + j, rows, border)) * columns;
                return !mask || mask[at].byte ? sums_of(image[at], rule) : Sums<T>{};
            };
            auto keep = [&](int k, Sums<T> sums) { tile[k * COLUMNS + self] = sums; };
            sums_of_run<!IS_FLOAT<T>, Sums<T>>(height, depth, pixel, keep);
        }
        __syncthreads();  // the columns are summed before any row is
        const int row = self % RUN, first = self / RUN * RUN;
        if (row < depth && first < breadth) {
            const Sums<T>* line = tile + row * COLUMNS + first;
            const T* pixels = image + plane + Index(top + y + row) * columns + left + x + first;
            Out* results = out + (frame * down + y + row) * across + x + first;
            auto decide = [&](int k, Sums<T> sums) {
                if constexpr (sizeof(Out) == 1) results[k].byte = is_above(sums, pixels[k], rule, rough + frame * TERMS);
                else results[k] = threshold(sums, pixels[k], rule);
            };
            auto column = [&](int j) { return line[j]; };
            sums_of_run<!IS_FLOAT<T>, Sums<T>>(width, clamp(breadth - first, 0, RUN), column, decide);
        }
        __syncthreads();  // and the rows are done before the next tile is written
    }
}
