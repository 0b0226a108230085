// The minimum and maximum of the valid pixels: one pass, where CuPy would take several.
#include "tables.cuh"

// `ranges` has a (minimum, maximum) for each part, crossed if nothing in it counts.
// The block size is a power of two.
template <typename T>
__global__ void value_range(const T* image, const Flag* mask, LAYOUT_PARAMETERS, Index highest,
                            Index lowest, Value<T>* ranges) {
    using V = Value<T>;
    V* lows = reinterpret_cast<V*>(shared_memory);
    V* highs = lows + blockDim.x;
    const unsigned self = threadIdx.x;
    for (Index item = blockIdx.x; item < LAYOUT.parts_in_all(); item += gridDim.x) {
        V low = from_word<V>(highest), high = from_word<V>(lowest);
        Part(LAYOUT, item).walk(image, [&](Stretch stretch) {
            const Pixels<T> pixels(image, mask, stretch);
#pragma unroll
            for (int lane = 0; lane < LANES<T>; ++lane) {
                if (pixels.counts(lane) && exceeds(low, pixels[lane])) low = pixels[lane];
                if (pixels.counts(lane) && exceeds(pixels[lane], high)) high = pixels[lane];
            }
        });
        lows[self] = low, highs[self] = high;
        __syncthreads();
        for (unsigned half = blockDim.x / 2; half > 0; half /= 2) {
            if (self < half) {
                if (exceeds(lows[self], lows[self + half])) lows[self] = lows[self + half];
                if (exceeds(highs[self + half], highs[self])) highs[self] = highs[self + half];
            }
            __syncthreads();
        }
        if (self == 0) ranges[2 * item] = lows[0], ranges[2 * item + 1] = highs[0];
    }
}
