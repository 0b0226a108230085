// Interpolating a coarse grid of thresholds. It is compiled without fused multiply-add, so that
// it agrees with the CPU to the last bit. Centres come doubled, which makes them integers.
#include "pixels.cuh"

// A walk along one axis of knots that lie `stride` apart.
template <typename F>
struct Line {
    const F* knots;
    const Index* centres;
    Index stride;
    int count, passed;

    __device__ Line(const F* knots, Index stride, const Index* centres, int count, Index position)
        : knots(knots), centres(centres), stride(stride), count(count),
          passed(count_below(centres, count, 2 * position + 1)) {}

    // Positions must not fall from one call to the next.
    __device__ F operator()(Index position) {
        while (passed < count && centres[passed] <= 2 * position) ++passed;
        if (passed == 0) return knots[0];
        const F a = knots[(passed - 1) * stride];
        if (passed == count) return a;
        const Index below = centres[passed - 1];
        const F weight = F(2 * position - below) / F(centres[passed] - below);
        return a + weight * (knots[passed * stride] - a);
    }
};

// From (outer, count, inner) `knots` to (outer, length, inner) `out`.
template <typename F>
__global__ void expand(const F* knots, const Index* centres, int count, Index outer, Index length,
                       Index inner, F* out) {
    for (Index n = grid_thread(); n < outer * length * inner; n += grid_threads()) {
        const Index row = n / inner, slab = row / length, position = row - slab * length;
        const F* first = knots + slab * count * inner + (n - row * inner);
        out[n] = Line<F>(first, inner, centres, count, position)(position);
    }
}

// Interpolates (rows, count) `knots` along the rows, and writes only whether the pixel is above.
template <typename T, typename F>
__global__ void compare_surface(const T* image, const F* knots, const Index* centres, int count,
                                Index rows, Index width, Flag* out) {
    constexpr int N = LANES<T>;
    const Index per_row = stretches_in<T>(width);
    for (Index n = grid_thread(); n < rows * per_row; n += grid_threads()) {
        const Index row = n / per_row;
        const Stretch stretch = nth_stretch(image, row * width, width, n - row * per_row);
        const Index x = stretch.first - row * width;
        const Pack<T, N> pack = load<N>(image, stretch);
        Line<F> line(knots + row * count, 1, centres, count, x);
        Pack<Flag, N> result;
#pragma unroll
        for (int lane = 0; lane < N; ++lane) {
            const Value<T> value = widen(pack.at[lane]);
            const F pixel = sizeof(F) == 8 ? F(as_double(value)) : F(value);
            result.at[lane].byte = exceeds(pixel, line(x + lane));
        }
        store(out, stretch, result);
    }
}
