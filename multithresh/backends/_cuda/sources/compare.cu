// image > threshold, by their bits, as CuPy's own would take subnormal floats for 0.
#include "pixels.cuh"

// Without `thresholds`, all frames have the one in `word`.
template <typename T>
__global__ void compare(const T* image, Index frames, Index pixels, const Value<T>* thresholds,
                        Index word, Flag* out) {
    constexpr int N = LANES<T>;
    const Index per_frame = stretches_in<T>(pixels);
    for (Index n = grid_thread(); n < frames * per_frame; n += grid_threads()) {
        const Index frame = frames > 1 ? n / per_frame : 0;
        const Value<T> threshold = thresholds ? thresholds[frame] : from_word<Value<T>>(word);
        const Stretch stretch = nth_stretch(image, frame * pixels, pixels, n - frame * per_frame);
        const Pack<T, N> pack = load<N>(image, stretch);
        Pack<Flag, N> result;
#pragma unroll
        for (int lane = 0; lane < N; ++lane)
            result.at[lane].byte = exceeds(widen(pack.at[lane]), threshold);
        store(out, stretch, result);
    }
}
