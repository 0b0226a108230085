// Sums, extremes and filters along the middle axis of (outer, length, inner) items.
//
// Neighbouring threads take neighbouring items of the inner axis, or neighbouring runs if it has one.
#include "windows.cuh"

// The results begin at position `start` of the axis, and there are `count` of them.
#define PASS_PARAMETERS Index outer, int length, Index inner, int start, int count, int width, int border
#define PASS outer, length, inner, start, count, width, border

// Calls run(item, windows, emit) for each run of windows.
template <typename T, typename Out, typename Run>
__device__ inline void each_run(const T* items, PASS_PARAMETERS, Out* out, Run run) {
    const Index runs = (count + RUN - 1) / RUN;
    for (Index n = grid_thread(); n < outer * runs * inner; n += grid_threads()) {
        const Index line = n / inner, column = n - line * inner, slab = line / runs;
        const int first = int(line - slab * runs) * RUN, corner = start + first - width / 2;
        const T* own = items + slab * length * inner + column;
        Out* results = out + (slab * count + first) * inner + column;
        run([=](int j) { return own[source(corner + j, length, border) * inner]; },
            clamp(count - first, 0, RUN), [=](int k, Out value) { results[k * inner] = value; });
    }
}

template <typename T>
__global__ void __launch_bounds__(256, 4)
window_sums(const T* items, PASS_PARAMETERS, T* out) {
    each_run(items, PASS, out, [=](auto item, int windows, auto emit) {
        sums_of_run<!IS_FLOAT<T>, T>(width, windows, item, emit);
    });
}

// `neutral` holds a value that no item goes beyond.
template <typename T, bool HIGHEST>
__global__ void __launch_bounds__(256, 4)
window_extreme(const T* items, PASS_PARAMETERS, Index neutral, T* out) {
    each_run(items, PASS, out, [=](auto item, int windows, auto emit) {
        auto extreme = [](T a, T b) { return (HIGHEST ? exceeds(a, b) : exceeds(b, a)) ? a : b; };
        windows_of_run(width, windows, from_word<T>(neutral), item, extreme, emit);
    });
}

// Only float32 is filtered in float32.
template <typename T> struct Filtered { using Real = double; };
template <> struct Filtered<float> { using Real = float; };

// It weighs the differences from the centre, so that what is flat stays exactly so. A result in
// integers is rounded. It lies between the items, since no tap is negative.
template <typename T, typename Out>
__global__ void __launch_bounds__(256, 4)
window_filter(const T* items, PASS_PARAMETERS, const typename Filtered<T>::Real* taps, Out* out) {
    using Real = typename Filtered<T>::Real;
    each_run(items, PASS, out, [=](auto item, int windows, auto emit) {
#pragma unroll 1
        for (int k = 0; k < windows; ++k) {
            const Real centre = item(k + width / 2);
            Real change = 0;
#pragma unroll 1
            for (int j = 0; j < width / 2; ++j)
                change += taps[j] * ((item(k + j) - centre) + (item(k + width - 1 - j) - centre));
            emit(k, Out(IS_FLOAT<Out> ? centre + change : rint(centre + change)));
        }
    });
}
