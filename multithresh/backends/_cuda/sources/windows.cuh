// What the kernels over windows share: the border, and the windows of a short run of pixels.
#pragma once

#include "pixels.cuh"

enum Border { NEAREST, REFLECT, MIRROR };  // in the order of BORDERS

// The pixel of an axis that stands at a position, which may be outside it.
__device__ inline int source(int at, int length, int border) {
    if (0 <= at && at < length) return at;
    if (border == NEAREST || length == 1) return at < 0 ? 0 : length - 1;
    const unsigned repeated = border == REFLECT, period = 2 * (length - 1 + repeated);
    const unsigned folded = unsigned(at < 0 ? -at - repeated : at) % period;
    return folded < unsigned(length) ? folded : period - repeated - folded;
}

// A thread takes so many neighbouring windows, which share all but a few of their items.
constexpr int RUN = 8;

// Calls emit(k, window) for the first `count` windows, of which the kth joins item(k) up to
// item(k + width - 1). Nothing is subtracted, so a float's error of rounding stays in its window.
template <typename V, typename Item, typename Join, typename Emit>
__device__ inline void windows_of_run(int width, int count, V neutral, Item item, Join join, Emit emit) {
    const int shared = count - 1;  // the first item that lies in the last window
    V rest = neutral;
#pragma unroll 1
    for (int j = shared; j < width - 1; ++j) rest = join(rest, item(j));
#pragma unroll 1
    for (int k = 0; k < count; ++k) {
        const int last = k + width - 1;
        if (last >= shared) rest = join(rest, item(last));
        V window = rest;
#pragma unroll 1
        for (int j = k; j < shared && j <= last; ++j) window = join(window, item(j));
        emit(k, window);
    }
}

// The same for sums. Those of integers are exact, so they run: one item comes in and one goes out.
template <bool IS_EXACT, typename V, typename Item, typename Emit>
__device__ inline void sums_of_run(int width, int count, Item item, Emit emit) {
    if constexpr (IS_EXACT) {
        V sum = {};
#pragma unroll 1
        for (int j = 0; j < width - 1; ++j) sum = sum + item(j);
#pragma unroll 1
        for (int k = 0; k < count; ++k) {
            sum = sum + item(k + width - 1);
            emit(k, sum);
            sum = sum - item(k);
        }
    } else {
        windows_of_run(width, count, V{}, item, [](V a, V b) { return a + b; }, emit);
    }
}

// A kernel over planes takes tiles of so many columns, halo included: an odd number, so that the
// rows of a column lie in different banks of shared memory.
enum : int { COLUMNS = 255 };
